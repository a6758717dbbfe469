-- Replaces a conversation's body, if that still has the version that was read. The receipt
-- keeps a second run from taking itself for a conflict.
--
-- Reply: ok | conflict | a refusal of refusal_of_listed

local _, key, user_key, tag_index = unpack(KEYS)
local _, user_id, version, body, old_labels, labels = unpack(ARGV)

return run(function(call)
  local c = read_conversation(key, call.now)
  local refusal = refusal_of_listed(c, user_key, user_id) or c.version ~= version + 0 and 'conflict'
    or lost_labels(tag_index, c.id .. user_id, old_labels) and 'unlisted'
  if refusal then
    return refusal
  end

  proceed_on_full_server(key) -- it may take a right away
  save_body(call, c, body)
  if labels ~= old_labels then
    delete_labels(tag_index, c.id .. user_id)
    write_labels(tag_index, c.id .. user_id, labels)
  end
  return 'ok'
end)
