-- Moves the idle deadline or, without renew, only checks that the conversation is
-- still listed. A second run renews again, as of a moment within the same call.
--
-- Reply: ok LAST_SEEN | a refusal of run_on_live

local identity_key, conversation_key = own(KEYS, 2)
local user_id, renew = own(ARGV, 2)

return run_on_live(identity_key, conversation_key, user_id, function(shard, c, u)
  if renew == 'true' and shard.now > c.seen then
    proceed_on_full_server(shard)
    if c.extended then
      recall_renewed(shard, c) -- rare
    end
    c.seen, c.deadline = shard.now, math.min(shard.now + c.idle, c.created + c.lifetime)
    write_conversation(c)
    store_deadline(shard, c, u)
  elseif renew ~= 'true' then
    write_checked(c, shard.now) -- rare
  end
  return string.format('ok %d', c.seen)
end)
