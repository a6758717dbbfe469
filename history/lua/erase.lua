-- Records an erasure, as its time and some IDs. A second run records it again, a moment later.
--
-- Reply: the time

local erased, ids, keep_for = KEYS[1], ARGV[1], ARGV[2]

local time = redis.call('TIME')
local now = string.format('%d', time[1] * 1000 + math.floor(time[2] / 1000))
redis.call('DEL', erased) -- a full server lets a script run to its end if the first write is a removal
redis.call('SET', erased, now .. ids, 'PX', keep_for)
return {now}
