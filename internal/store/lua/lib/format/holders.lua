-- The holders of a conversation, and a shard's list of unfinished recalls.

local function longest_keep()
  return 60000
end

-- Holders are the end of their hold, a space and their names. In a shard's list of
-- unfinished recalls, a space and the user ID follow. Returns nil once the hold is over.
local function parse_holders(stored, now)
  local held_until, names, user_id = string.match(stored or '', '^(%d+) ([%w_%-]+) ?(.*)$')
  if names and held_until + 0 > now then
    return math.min(held_until + 0, now + longest_keep()), names, user_id
  end
end

local function read_holders(c)
  return redis.call('HGET', c.key, 'q')
end

-- Tells whether a cache may still have what it read since the last renewal.
local function may_be_kept(c, now)
  local checked = tonumber(redis.call('HMGET', c.key, 'v')[1] or '') or 0
  return now < math.max(c.seen, checked) + math.min(math.floor(c.idle / 20), longest_keep())
end

-- Returns the header in format 2, unless the conversation has been ended; and its holders.
local function read_for_holding(key, now)
  local fields = redis.call('HMGET', key, 'm', 'e', 'q')
  local numbers = not fields[2] and string.match(fields[1] or '', '^[12]( %d+ %d+ %d+ %d+ %d+ %d+ %d+)$')
  return numbers and '2' .. numbers, parse_holders(fields[3], now) and fields[3]
end

local function write_holders(key, header, holders)
  redis.call('HSET', key, 'm', header, 'q', holders)
end

-- With nothing else of format 2, the conversation is then back in format 1.
local function delete_holders(c)
  if redis.call('HDEL', c.key, 'q') == 1 then
    local others = redis.call('HMGET', c.key, 'l0', 'g', 'w', 'y')
    c.extended = others[1] or others[2] or others[3] or others[4]
  end
end

-- The list only helps other calls, so damage to it must not stop an end.
local function write_unrecalled(list, c, u, holders)
  redis.pcall('HSET', list, c.id, holders .. ' ' .. u.id)
end

local function read_unrecalled(list)
  return redis.pcall('HGETALL', list) or {}
end
