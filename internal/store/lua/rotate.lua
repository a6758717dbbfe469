-- Gives a conversation a new token. The receipt keeps a second run from taking
-- itself for the loser.
--
-- Reply: ok | rotated (the old token has a successor) | a refusal of run_on_live

local identity_key, conversation_key = own(KEYS, 2)
local user_id, old_digest, new_digest, grace = own(ARGV, 4)

local MAX_FORMER = 8

return run_on_live(identity_key, conversation_key, user_id, function(shard, c)
  local current, former = read_tokens(c)
  if current ~= old_digest then
    return 'rotated'
  end

  -- Earlier tokens keep their grace, but none outlasts the one now retired.
  local kept = {{digest = old_digest, grace_end = shard.now + grace}}
  for _, token in ipairs(former) do
    if token.grace_end > shard.now and #kept < MAX_FORMER then
      kept[#kept + 1] = {digest = token.digest, grace_end = math.min(token.grace_end, shard.now + grace)}
    end
  end
  write_tokens(c, new_digest, kept)
  if c.extended then
    recall(shard, c) -- rare
  end
  shard.once = true
  return 'ok'
end)
