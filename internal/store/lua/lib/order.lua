-- Finding a user's expired seats, and the idlest of a pool.
--
-- A script can read all of 32 seats. With more, the user also has a sorted set with equal
-- scores. A seat is in there under @ and its deadline, and under each pool and its sequence.

local function has_order(u)
  return u.seats > 32
end

local function order_entries(seat)
  local entries = {string.format('@ %015d%s', seat.deadline, seat.id)}
  for _, pool in ipairs({'*', seat.class}) do
    if pool ~= '' and in_pool(seat, pool) then
      entries[#entries + 1] = string.format('%s %015d%s', pool, seat.sequence, seat.id)
    end
  end
  return entries
end

local function add_to_order(u, seats)
  for _, seat in ipairs(seats) do
    for _, entry in ipairs(order_entries(seat)) do
      redis.call('ZADD', u.order, '0', entry)
    end
  end
  local ttl = redis.call('PTTL', u.key)
  if ttl > 0 then
    redis.call('PEXPIRE', u.order, text(ttl))
  end
end

-- Reports whether the sorted set should have more seats. If it has all, those under * and @ come first.
local function lacks_seats(u)
  local last = has_order(u) and text(pool_size(u, '*') + u.seats - 1)
  return last and string.sub(redis.call('ZRANGE', u.order, last, last)[1] or '', 1, 1) ~= '@'
end

local function ids_in_order(u, from, to, n)
  local ids = redis.call('ZRANGE', u.order, '[' .. from, '(' .. to, 'BYLEX', 'LIMIT', '0', text(n))
  for i, entry in ipairs(ids) do
    ids[i] = id_in(entry)
  end
  return ids
end

local function ids_by_sequence(u, wanted)
  local seats, ids = read_seats(u), {}
  table.sort(seats, function(a, b) return a.unused == b.unused and a.sequence < b.sequence or a.unused and not b.unused end)
  for _, seat in ipairs(seats) do
    ids[#ids + 1] = wanted(seat) and seat.id or nil
  end
  return ids
end

-- Returns the IDs of seats that are past their deadline: all, or at least n.
local function expired_ids(u, now, n)
  return has_order(u) and ids_in_order(u, '@ ', string.format('@ %015d', now + 1), n)
    or ids_by_sequence(u, function(seat) return seat.deadline <= now end)
end

-- Returns the IDs of a pool's seats, idlest first: all, or at least n. Among few, unused logins come first.
local function idlest_ids(u, pool, n)
  return has_order(u) and ids_in_order(u, pool .. ' ', pool .. '!', n)
    or ids_by_sequence(u, function(seat) return in_pool(seat, pool) end)
end
