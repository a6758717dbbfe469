-- Stores an entry, unless it is too old or was erased. A second run keeps the first one's entry, as
-- the conversation's data may be gone by then. It still writes, for the WAIT that may follow.
--
-- Reply: the excess

local erased, key = KEYS[2], KEYS[3]
local id, ended, max_age, entry = ARGV[3], ARGV[4] + 0, ARGV[5] + 0, ARGV[6]

local time = redis.call('TIME')
local left = ended + max_age - (time[1] * 1000 + math.floor(time[2] / 1000))
local erasure = redis.call('GET', erased) or ''
if left > 0 and ended >= (tonumber(string.match(erasure, '^%d+') or '') or 0) and not string.find(erasure, id, 1, true) then
  redis.call('ZADD', index, 'NX', ARGV[4], id) -- first, so that no entry is stored that an erasure cannot find
  redis.call('PEXPIRE', index, string.format('%d', math.max(left, redis.call('PTTL', index))))
  redis.call('SET', key, entry, 'NX', 'PX', string.format('%d', left))
end
return excess()
