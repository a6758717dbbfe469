-- Rewrites a hash of an old format, if it is still as it was read. Go has worked out the changes,
-- each a field, its value as it was read, and its new value. An empty value is none. The TTL
-- stays. A second run finds the header changed.
--
-- Reply: ok | conflict

local key, length = KEYS[2], ARGV[2] + 0 -- KEYS[1] is a receipt, for its TRYAGAIN

if redis.call('HLEN', key) ~= length then
  return 'conflict'
end
for i = 3, #ARGV, 3 do
  if (redis.call('HGET', key, ARGV[i]) or '') ~= ARGV[i + 1] then
    return 'conflict'
  end
end

proceed_on_full_server(key) -- an end may be waiting for this
for i = 3, #ARGV, 3 do
  local field, value = ARGV[i], ARGV[i + 2]
  if field == 'b' or field == 'i' then
    write_value(key, field, value)
  elseif value == '' then
    redis.call('HDEL', key, field)
  else
    redis.call('HSET', key, field, value)
  end
end
return 'ok'
