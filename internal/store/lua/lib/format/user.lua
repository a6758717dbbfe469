-- A user's identity hash: its header, seats, classes and eviction order.

-- Reads the header of a user's identity hash. One that is lost is rebuilt, so
-- that damage cannot stand in the way of a revocation. The seat of c, if that is
-- given, is read with it.
local function read_user(key, id, c)
  local u = {key = key, id = id, exists = false, count = 0, sequence = 0, keep = 0}
  if id == '' then
    return u
  end
  local fields = redis.pcall('HMGET', key, 'm', c and 'c' .. c.id or '')
  if not fields or fields.err then
    u.flaw = 'damaged'
    return u
  end
  if c then
    c.seat = fields[2]
  end
  local count, sequence, keep = string.match(fields[1] or '', '^1 (%d+) (%d+) (%d+)$')
  if count and math.max(count + 0, sequence + 0, keep + 0) < 2 ^ 48 then
    u.exists, u.count, u.sequence, u.keep = true, count + 0, sequence + 0, keep + 0
  elseif flaw_of(fields[1]) == 'newer' then
    u.flaw = 'newer'
  else
    for _, field in ipairs(redis.call('HKEYS', key)) do
      u.exists = true
      u.count = u.count + (string.sub(field, 1, 1) == 'c' and 1 or 0)
    end
  end
  return u
end

-- Writes the header, and any other fields and values.
local function write_user(u, ...)
  redis.call('HSET', u.key, 'm', string.format('1 %d %d %d', u.count, u.sequence, u.keep), ...)
end

-- A seat is a conversation's entry in its user's identity hash. Of two seats,
-- the one with the lower sequence number was used longer ago.
local function parse_seat(id, entry)
  local deadline, sequence, key_digest = string.match(entry, '^(%d+) (%d+) ?(.*)$')
  return {id = id, deadline = tonumber(deadline or '0'), sequence = tonumber(sequence or '0'), key_digest = key_digest or ''}
end

local function read_seat(u, id)
  local entry = u.exists and redis.call('HGET', u.key, 'c' .. id)
  return entry and parse_seat(id, entry)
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

-- Writes the seat of c, as the one used last, and the header.
local function write_seat(u, c)
  u.sequence = u.sequence + 1
  write_user(u, 'c' .. c.id, string.format('%d %d', c.deadline, u.sequence) .. (c.key_digest and ' ' .. c.key_digest or ''))
end

-- Returns the ID of the user's conversation that has a caller's key.
local function read_key_index(u, key_digest)
  return u.exists and key_digest ~= '' and redis.call('HGET', u.key, 'k' .. key_digest)
end

local function write_key_index(u, c)
  return c.key_digest and redis.call('HSET', u.key, 'k' .. c.key_digest, c.id)
end

local function delete_seat(u, seat)
  redis.call('HDEL', u.key, 'c' .. seat.id)
  if read_key_index(u, seat.key_digest) == seat.id then
    redis.call('HDEL', u.key, 'k' .. seat.key_digest)
  end
end

-- A class lists its seats: IDs, each after a space. If a record was lost, its ID stays.
local function read_class(u, class)
  return u.exists and redis.call('HGET', u.key, 'g' .. class) or ''
end

local function write_class(u, class, ids)
  return ids == '' and redis.call('HDEL', u.key, 'g' .. class) or redis.call('HSET', u.key, 'g' .. class, ids)
end

local function seats_in_class(u, ids)
  local seats = {}
  for id in string.gmatch(ids, '%S+') do
    seats[#seats + 1] = read_seat(u, id) or nil
  end
  return seats
end

-- An eviction order lists a user's seats, idlest first, as they were at one sequence
-- number. Those before `position` are known to have left or been used since, and
-- no seat that it does not list first had expired by `checked`.
local function parse_order(state, ids)
  local sequence, checked, position = string.match(ids and state or '', '^(%d+) (%d+) (%d+)$')
  return sequence and position + 0 <= #ids and {ids = ids, sequence = sequence + 0, checked = checked + 0, position = position + 0}
end

local function read_order(u)
  return parse_order(unpack(redis.call('HMGET', u.key, 'q', 'o')))
end

-- Returns n IDs, each after a space.
local function ids_in_order(order, position, n)
  return string.sub(order.ids, 19 * position + 1, 19 * (position + n))
end

-- An order only saves work, so a full server may refuse it.
local function write_order(u, order, is_new)
  local ids, position = is_new and order.ids, order.position
  if position >= 128 and 2 * 19 * position >= #order.ids then -- each login reads it whole
    ids, position = string.sub(order.ids, 19 * position + 1), 0
  end
  local state = string.format('%d %d %d', order.sequence, order.checked, position)
  redis.pcall('HSET', u.key, 'q', state, unpack(ids and {'o', ids} or {}))
end
