-- Sets and removes attributes, all or none. Each field comes once, and an empty
-- value removes it. With compare, the first field must still hold `expected`. The
-- receipt keeps a second run from undoing a later write.
--
-- Reply: ok | conflict | too-many | too-big | a refusal of run_on_live

local identity_key, conversation_key = own(KEYS, 2)
local user_id, max_count, max_bytes, compare, expected, fields = own(ARGV, 5)

return run_on_live(identity_key, conversation_key, user_id, function(shard, c)
  if compare == 'true' and (redis.call('HGET', c.key, fields[1]) or '') ~= expected then
    return 'conflict'
  end

  local count, bytes, set, unset = c.count, c.bytes, {}, {}
  for i = 1, #fields, 2 do
    local field, value = fields[i], fields[i + 1]
    local old = redis.call('HSTRLEN', c.key, field)
    if old > 0 then
      count, bytes = count - 1, bytes - old
    end
    if value == '' then
      unset[#unset + 1] = field
    else
      count, bytes = count + 1, bytes + #value
      set[#set + 1] = field
      set[#set + 1] = value
    end
  end
  if count > max_count + 0 then
    return 'too-many'
  elseif bytes > max_bytes + 0 then
    return 'too-big'
  end

  c.count, c.bytes = math.max(count, 0), math.max(bytes, 0)
  if #set == 0 then
    proceed_on_full_server(shard)
  end
  write_conversation(c, unpack(set))
  if #unset > 0 then
    redis.call('HDEL', c.key, unpack(unset))
  end
  if c.extended then
    recall(shard, c) -- rare
  end
  shard.once = true
  return 'ok'
end)
