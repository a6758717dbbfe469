-- Removes entries, each by its key and its ID. A second run finds them gone.
--
-- Reply: the excess

for i = 2, #KEYS do
  redis.call('DEL', KEYS[i])
  redis.call('ZREM', index, ARGV[i + 1])
end
return excess()
