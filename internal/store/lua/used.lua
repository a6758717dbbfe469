-- Records the first use of a provisional login, which then no longer gives way. A second run finds no mark.
--
-- Reply: ok

local key, user_key = unpack(KEYS)

redis.call('HDEL', key, 'f') -- as it comes first, a full server lets the script go on
local field = 'c' .. id_in(key)
local index = redis.pcall('HMGET', user_key, 'm', field) or {}
local entry = string.match(index[2] or '', '^(.-) +u$')
if entry then
  redis.call('HSET', user_key, field, index[1] == '3 1 1' and string.match(entry, '^(%d+) 1$') or entry)
end
return 'ok'
