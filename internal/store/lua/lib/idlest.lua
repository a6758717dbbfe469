-- Finding a user's idlest seats without reading them all.
--
-- A seat's sequence number only grows, and a new seat's is the highest. So in a list
-- that was once in order, the first seat that has not been used since is the idlest,
-- whatever has happened meanwhile, and one sorted list serves many logins.

-- Returns the user's seats that have expired since a time, or nil if the due set
-- cannot tell at little cost.
local function expired_since(shard, u, since)
  local members = redis.call('ZRANGEBYSCORE', shard.due, string.format('(%d', since), string.format('%d', shard.now), 'LIMIT', '0', '128')
  if #members == 128 or since <= shard.now - shard.retention then
    return nil
  end
  local seats = {}
  for _, member in ipairs(members) do
    local seat = user_in_member(member) == u.id and read_seat(u, id_in_member(member))
    if seat and seat.deadline <= shard.now then
      seats[#seats + 1], seats[seat.id] = seat, true
    end
  end
  return seats
end

-- Returns n seats or more, and the position after them. It returns nil if the order
-- is missing, used up, or too stale to be worth following.
local function follow_order(shard, u, order, n)
  local seats = order and order.sequence <= u.sequence and expired_since(shard, u, order.checked)
  if not seats then
    return nil
  elseif #seats == 0 then
    order.checked = shard.now
  end
  local position, last = order.position, order.position + n + 128
  while #seats < n do
    local id = string.sub(ids_in_order(order, position, 1), 2)
    if position == last or not is_id(id) then
      return nil
    end
    local seat = not seats[id] and read_seat(u, id)
    if seat and seat.sequence <= order.sequence then
      seats[#seats + 1] = seat
    elseif position == order.position then
      order.position = position + 1
    end
    position = position + 1
  end
  return seats, position
end

-- Returns at least n of the seats, the expired and then the idlest first; the number
-- of all; and IDs that are likely to be next. It returns nil to ask for an order.
local function idlest_seats(shard, u, n, offered, ahead)
  if u.count > 32 then
    local order = read_order(u)
    local seats, position = follow_order(shard, u, order, n)
    if not seats then
      order = offered
      seats, position = follow_order(shard, u, order, n)
    end
    if seats then
      write_order(u, order, order == offered)
      return seats, u.count, string.match(ids_in_order(order, position, ahead), '^[%w_%- ]*')
    elseif not offered then
      return nil
    end
  end
  local seats = read_seats(u) -- they are few, or a fresh order did not do
  for _, seat in ipairs(seats) do
    seat.rank = seat.deadline > shard.now and seat.sequence or -1
  end
  table.sort(seats, function(a, b) return a.rank < b.rank end)
  return seats, #seats, ''
end
