-- Removes a pointer, if it points at the conversation given. A second run finds it gone.
--
-- Reply: ok

local pointer, id = KEYS[1], ARGV[1]

if redis.call('GET', pointer) == id then
  redis.call('DEL', pointer)
end
return 'ok'
