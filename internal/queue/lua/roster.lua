-- Replaces the list of groups, if it is still as it was read. With a ttl, the list expires. A second
-- run takes itself for a conflict, and the caller then finds its change made.
--
-- Reply: ok | conflict

local receipt, roster = unpack(KEYS)
local ttl, read = ARGV[2], ARGV[3] + 0 -- then that many groups as they were read, each with its entry; then the new ones
local entries = {unpack(ARGV, 4 + 2 * read)}

return run(function()
  if (tonumber(redis.pcall('HLEN', roster)) or 0) ~= read then
    return 'conflict'
  end
  for i = 4, 2 + 2 * read, 2 do
    if redis.call('HGET', roster, ARGV[i]) ~= ARGV[i + 1] then
      return 'conflict'
    end
  end

  proceed_on_full_server(receipt)
  redis.call('DEL', roster) -- and its TTL
  if #entries > 0 then
    redis.call('HSET', roster, unpack(entries))
  end
  if ttl ~= '' then
    redis.call('PEXPIRE', roster, ttl)
  end
  return 'ok'
end)
