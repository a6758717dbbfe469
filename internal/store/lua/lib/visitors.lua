-- A shard's index of visitors is a sorted set. A member is an ID and the bytes that it takes in Redis.
-- Its score is its rank times 2^48, plus the time at which its key expires. The members 1, 2 and 3
-- have the bytes of each rank as their scores.
--
-- A visitor has rank 1 until its client comes back, then 2, and 3 once that has come back for good.
-- Its hash has "RANK BYTES" in the field z. One without that field is never listed.

-- Returns how much of the share a rank and those above it may fill, so that the lower ranks always have room.
local function part_of(rank)
  return (9 - rank) / 8
end

-- Estimates what Redis needs for a field and a value.
local function weight(field, length)
  return length > 0 and 32 + math.floor(1.25 * (#field + length)) or 0
end

-- Returns a visitor's entry, or nil.
local function read_entry(key)
  local rank, bytes = string.match(redis.call('HGET', key, 'z') or '', '^([123]) (%d%d?%d?%d?%d?%d?%d?%d?)$')
  return rank and {key = key, member = id_in(key) .. bytes, rank = rank + 0, bytes = bytes + 0}
end

local function bytes_of(member)
  return (string.match(string.sub(member, 19), '^%d+$') or 0) % 2 ^ 32
end

-- Returns the index's key, and the bytes of each rank. A key of another type is removed.
local function read_visitors(key)
  local scores = redis.pcall('ZMSCORE', key, '1', '2', '3')
  if not scores or scores.err then
    scores = {}
    redis.call('DEL', key)
  end
  return {parse_score(scores[1]) or 0, parse_score(scores[2]) or 0, parse_score(scores[3]) or 0, key = key}
end

-- Returns up to `most` members of a rank that expire by a time, the earliest first.
local function ranked(index, rank, by, most)
  return redis.call('ZRANGEBYSCORE', index.key, text(rank * 2 ^ 48), text(rank * 2 ^ 48 + by), 'LIMIT', '0', text(most))
end

local function unlist(index, rank, member)
  index[rank] = math.max(index[rank] - redis.call('ZREM', index.key, member) * bytes_of(member), 0)
end

-- Unlists some of a rank that have expired. Returns whether there may be more.
local function unlist_expired(index, rank, now, most)
  local members = ranked(index, rank, now, most)
  for _, member in ipairs(members) do
    unlist(index, rank, member)
  end
  return #members == most
end

-- Stores the bytes of each rank, and lets the index expire with its last visitor. Returns the least share that it fits in.
local function save_visitors(index, now)
  local expires, filled, needed = now, 0, 0
  for rank = 3, 1, -1 do
    local last = redis.call('ZRANGE', index.key, '(' .. text((rank + 1) * 2 ^ 48), text(rank * 2 ^ 48), 'BYSCORE', 'REV', 'LIMIT', '0', '1', 'WITHSCORES')[2]
    index[rank], expires = last and index[rank] or 0, math.max(expires, (parse_score(last) or 0) % 2 ^ 48)
    filled = filled + index[rank]
    needed = math.max(needed, math.ceil(filled / part_of(rank)))
  end
  redis.call('ZADD', index.key, text(index[1]), '1', text(index[2]), '2', text(index[3]), '3')
  redis.call('PEXPIRE', index.key, text(expires - now))
  return needed
end

-- Lists a visitor anew, after any change of its rank, its size or its key's TTL. Returns what save_visitors does.
local function list_visitor(index_key, now, entry, rank, bytes)
  local index, ttl = read_visitors(index_key), redis.call('PTTL', entry.key)
  if entry.member then
    unlist(index, entry.rank, entry.member)
  end
  unlist_expired(index, rank, now, 8)
  if ttl > 0 then
    redis.call('HSET', entry.key, 'z', rank .. ' ' .. text(bytes))
    index[rank] = index[rank] + bytes * redis.call('ZADD', index.key, text(rank * 2 ^ 48 + now + ttl), id_in(entry.key) .. text(bytes))
  end
  return save_visitors(index, now)
end
