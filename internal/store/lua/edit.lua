-- Changes a conversation's fields, if each still has the value that was read. Fields
-- come in threes: the name, that value and the new one; an empty value is none. The
-- receipt keeps a second run from taking itself for a conflict.
--
-- Reply: ok | conflict | a refusal of run_on_live

local identity_key, conversation_key, tag_index, repeat_keys = own(KEYS, 3) -- one or none
local user_id, extends, relabels, labels, repeat_value, repeat_window, fields = own(ARGV, 6)

return run_on_live(identity_key, conversation_key, user_id, function(shard, c, u)
  for i = 1, #fields, 3 do
    if (redis.call('HGET', c.key, fields[i]) or '') ~= fields[i + 1] then
      return 'conflict'
    end
  end

  proceed_on_full_server(shard) -- it may take a role away
  c.extended = c.extended or extends == 'true'
  write_conversation(c)
  for i = 1, #fields, 3 do
    local field, old, new = unpack(fields, i, i + 2)
    if new ~= old and new == '' then
      redis.call('HDEL', c.key, field)
    elseif new ~= old then
      redis.call('HSET', c.key, field, new)
    end
  end
  if relabels == 'true' then
    delete_labels(tag_index, member_of(c, u))
    write_labels(tag_index, member_of(c, u), labels)
  end
  if repeat_keys[1] then
    redis.call('SET', repeat_keys[1], repeat_value, 'PX', repeat_window)
  end
  if c.extended then
    recall(shard, c) -- rare
  end
  shard.once = true
  return 'ok'
end)
