-- Records an erasure. It covers each end before the latest that is known, stored or waiting, and the IDs
-- that wait with that time. So it needs no clock. A second run may cover later ends too.
--
-- Reply: that time

local index, erased = KEYS[1], KEYS[2]
local waiting, ids, keep_for = ARGV[1] + 0, ARGV[2], ARGV[3] + 0

local earlier = redis.call('GET', erased) or ''
local before = tonumber(string.match(earlier, '^%d+') or '') or 0
local stored = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2] or '0'
local latest = math.max(waiting, before, tonumber(stored) or tonumber((string.gsub(stored, 'e', '.0e'))) or 0) -- miniredis writes 2e+12
local time = string.format('%d', latest)
if latest > 0 then
  keep_for = string.format('%d', math.max(keep_for, redis.call('PTTL', erased)))
  redis.call('DEL', erased) -- a full server lets a script run to its end if the first write is a removal
  redis.call('SET', erased, time .. (latest == before and waiting ~= before and string.sub(earlier, #time + 1) or ids), 'PX', keep_for)
end
return {time}
