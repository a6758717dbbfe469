-- A user's index: a hash with a header (m), a seat for each conversation (cID), a count for each
-- class (gCLASS), the conversation of each caller's key (kDIGEST), the user's rights (i),
-- and until when those are kept without a login (t).
--
-- Limits count the seats in a pool. The pool * has all logins. A class is a pool too, and
-- only one that starts with c is of logins: the others are pending logins and impersonations.

-- Reads the header. Its flaw, if any, is damaged, newer or old. Go mends an old one.
local function read_user(key, order_key, id)
  local u = {key = key, order = order_key, id = id, exists = false, seats = 0, sequence = 0, keep = 0}
  local fields = id == '' and {} or redis.pcall('HMGET', key, 'm', 't')
  if not fields or fields.err then
    u.flaw = 'damaged'
  elseif fields[1] then
    local seats, sequence = string.match(fields[1], '^3 (%d+) (%d+)$')
    if seats and math.max(seats + 0, sequence + 0) < 2 ^ 48 then
      u.exists, u.seats, u.sequence, u.keep = true, seats + 0, sequence + 0, (string.match(fields[2] or '', '^%d+$') or 0) % 2 ^ 48
    else
      u.flaw = flaw_of(fields[1]) == 'newer' and 'newer' or 'old'
    end
  end
  return u
end

-- Writes the header, and any other fields and values.
local function write_user(u, ...)
  redis.call('HSET', u.key, 'm', string.format('3 %d %d', u.seats, u.sequence), ...)
end

-- Of two seats, the one with the lower sequence number was used longer ago. A user's only seat needs none.
-- An entry ends in u while its login is provisional and unused.
local function parse_seat(id, entry)
  local deadline, sequence, key, class, unused = string.match(string.find(entry, ' ') and entry or entry .. ' 0', '^(%d+) (%d+) ?(%S*) ?(%S*) ?(u?)$')
  return {id = id, deadline = tonumber(deadline or '0'), sequence = tonumber(sequence or '0'), key = key or '', class = class or '', unused = unused == 'u'}
end

local function read_seat(u, id)
  local entry = u.exists and id ~= '' and redis.call('HGET', u.key, 'c' .. id)
  return entry and parse_seat(id, entry)
end

local function read_live_seat(u, id, now)
  local seat = read_seat(u, id)
  return seat and seat.deadline > now and seat
end

local function read_seats(u)
  local seats, fields = {}, u.exists and redis.call('HGETALL', u.key) or {}
  for i = 1, #fields, 2 do
    if string.sub(fields[i], 1, 1) == 'c' then
      seats[#seats + 1] = parse_seat(string.sub(fields[i], 2), fields[i + 1])
    end
  end
  return seats
end

-- Returns the ID of the user's conversation that has a caller's key, or ''.
local function read_key_index(u, key)
  return u.exists and key ~= '' and redis.call('HGET', u.key, 'k' .. key) or ''
end

local function is_login(seat)
  return seat.class == '' or string.sub(seat.class, 1, 1) == 'c'
end

local function in_pool(seat, pool)
  return seat.class == pool or pool == '*' and is_login(seat)
end

local function pool_size(u, pool)
  return pool == '*' and u.seats - pool_size(u, 'p') - pool_size(u, 'i') or tonumber(u.exists and redis.call('HGET', u.key, 'g' .. pool) or '') or 0
end

-- Counts a seat in, or with -1 out. The caller writes the header.
local function count_seat(u, seat, change)
  u.seats = math.max(u.seats + change, 0)
  local size = seat.class ~= '' and pool_size(u, seat.class) + change
  if size and size > 0 then
    redis.call('HSET', u.key, 'g' .. seat.class, size)
  elseif size then
    redis.call('HDEL', u.key, 'g' .. seat.class)
  end
end
