-- Giving a conversation its seat, moving its deadline, and freeing the seat.

-- A member of a due set is an ID followed by a user ID.
local function member_of(c, u)
  return c.id .. u.id
end

-- Records a user's conversation's deadline everywhere that it is kept, and gives its seat the
-- user's sequence number. Any fields and values go into the index too.
local function store_deadline(now, due, c, u, seat, ...)
  local ttl = c.deadline + c.retention - now
  local deadline, ttl_text = text(c.deadline), text(ttl)
  seat.deadline, seat.sequence = c.deadline, u.sequence
  local extras = (seat.unused or seat.key .. seat.class ~= '') and ' ' .. seat.key .. ' ' .. seat.class .. (seat.unused and ' u' or '') or ''
  write_user(u, 'c' .. c.id, u.seats == 1 and extras == '' and deadline or deadline .. ' ' .. text(u.sequence) .. extras, ...)
  if not c.is_draft then -- which was stored with its TTL
    redis.call('PEXPIRE', c.key, ttl_text)
  end
  if u.seats == 1 and u.keep <= now or redis.call('PTTL', u.key) < ttl then
    redis.call('PEXPIRE', u.key, ttl_text)
  end
  redis.call('ZADD', due, deadline, member_of(c, u))
  u.exists = true
  if has_order(u) then
    add_to_order(u, u.seats == 33 and lacks_seats(u) and read_seats(u) or {seat})
  end
end

local function remove_from_order(u, seat)
  if has_order(u) then
    redis.call('ZREM', u.order, unpack(order_entries(seat)))
  end
end

-- The index goes with the last seat, unless the user's rights are being kept.
local function free_seat(now, u, seat)
  local had_order = has_order(u)
  remove_from_order(u, seat)
  count_seat(u, seat, -1)
  if had_order and not has_order(u) then
    redis.call('DEL', u.order)
  end
  if u.seats == 0 and u.keep <= now then
    redis.call('DEL', u.key)
    u.exists = false
    return
  end
  redis.call('HDEL', u.key, 'c' .. seat.id, read_key_index(u, seat.key) == seat.id and 'k' .. seat.key or '')
  write_user(u)
  if u.seats == 0 then
    redis.call('PEXPIRE', u.key, text(u.keep - now))
  end
end
