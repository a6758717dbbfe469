-- Drops a few members of the due set that no listener has taken within the retention. Logins call
-- this, so that the set stays bounded with no listener. The receipt repeats the count.
--
-- Reply: ok DROPPED

return run_on_shard(function(shard)
  local members = redis.call('ZRANGEBYSCORE', shard.due, '-inf', '(' .. text(shard.now - shard.retention), 'LIMIT', '0', '8')
  if #members > 0 then
    dequeue(shard, shard, members)
    shard.once = true
  end
  return 'ok ' .. #members
end)
