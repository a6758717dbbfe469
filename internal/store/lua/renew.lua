-- Moves the idle deadline of a user's conversation that is as Go has just read it, and due for that.
-- Anything out of the ordinary is left to touch.lua. So is a second run, which finds another header.
--
-- Reply: ok | conflict (call touch.lua)

local key, user_key, due = unpack(KEYS)
local header, next_header, read_at, deadline, next_deadline, ttl, member = unpack(ARGV)

local now, field = clock(), 'c' .. id_in(key)
local c, index = redis.pcall('HMGET', key, 'm', 'e', 'q', 'v') or {}, redis.pcall('HMGET', user_key, 'm', 't', field) or {}
local seats, sequence = string.match(index[1] or '', '^3 (%d%d?) (%d+)$')
if c[1] ~= header or c[2] or c[3] and c[4] or now < read_at + 0 or now >= deadline + 0
  or not seats or seats + 0 > 32 or #sequence > 12 or index[2] or not index[3] then
  return 'conflict'
end

if c[3] and not parse_holders({holders = c[3]}, now) then
  redis.call('HDEL', key, 'q')
end
redis.call('PEXPIRE', key, ttl) -- as it comes before the rest, a full server lets the script go on
redis.call('HSET', key, 'm', next_header)
local extras = string.match(index[3], '^%d+ %d+( .*)$')
if seats == '1' and not extras then
  redis.call('HSET', user_key, field, next_deadline)
else
  sequence = seats == '1' and sequence or text(sequence + 1)
  redis.call('HSET', user_key, 'm', '3 ' .. seats .. ' ' .. sequence, field, next_deadline .. ' ' .. sequence .. (extras or ''))
end
if seats == '1' or redis.call('PTTL', user_key) < ttl + 0 then
  redis.call('PEXPIRE', user_key, ttl)
end
redis.call('ZADD', due, next_deadline, member)
return 'ok'
