-- Ends a visitor's conversation, which has no seat and no logout. Its tombstone takes its place
-- at once. If it is replaced, it stays whole instead, as its successor has yet to read the last
-- writes. A second run finds the receipt.
--
-- Reply: ok | old | newer

local key = KEYS[7]
local reason, tombstone, keep_until = unpack(ARGV, 4)

return run_on_shard(function(shard)
  local c = read_conversation(key, shard.now)
  if c.state == 'old' or c.state == 'newer' then
    return c.state
  end

  proceed_on_full_server(KEYS[1])
  shard.once = true
  if c.state == 'live' then
    end_conversation(shard, c, {id = ''}, reason, shard.channel)
    if reason == 'replaced' then
      redis.call('PEXPIRE', key, text(math.max(keep_until - shard.now, ARGV[1] + 0)))
    else
      bury(key, reason, tombstone, keep_until + 0, shard.now)
    end
  end
  return 'ok'
end)
