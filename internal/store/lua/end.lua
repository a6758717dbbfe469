-- Ends a user's conversations. With forget, it also drops an identity that is kept
-- without any. The receipt keeps a second run from ending a later login, and gives
-- a WAIT a write to wait for even if nothing was left to end.
--
-- Reply: ok | newer | damaged | a refusal of run_on_many

local identity_key, recalls, conversation_keys = own(KEYS, 2)
local user_id, scope, spared_ids, reason, forget = own(ARGV, 5)

return run_on_many(identity_key, recalls, conversation_keys, user_id, scope, spared_ids, function(shard, u, selected, verdict)
  if u.flaw and scope ~= 'given' and forget ~= 'true' then
    return u.flaw
  end

  proceed_on_full_server(shard)
  for _, c in ipairs(selected) do
    end_early(shard, c, u, reason)
  end
  if forget == 'true' and (u.flaw or u.count == 0) then
    redis.call('DEL', u.key)
  elseif forget == 'true' then
    u.keep = 0
    write_user(u)
  end
  shard.once = true
  return verdict
end)
