-- Records what became of claimed logouts, and removes the data of those that are
-- over for every group. Only the holder of the fence is heard. A second run extends a lease again,
-- or finds the claim settled and says lost, which then means nothing. Only a drop
-- needs the receipt, to be reported.
--
-- Reply: ok [ID lost | ID dropped]...

local alarm, tag_index, conversation_keys = own(KEYS, 2)
local fence, group, settlements = own(ARGV, 2) -- for each key: member, outcome, delay

return run(function(shard)
  local members = {}
  for i = 1, #conversation_keys do
    members[i] = settlements[3 * i - 2]
  end
  local stored = redis.call('HMGET', shard.queue, unpack(members))

  proceed_on_full_server(shard)
  local reply, finished, erased = 'ok', {}, {}
  for i, key in ipairs(conversation_keys) do
    local member, outcome, delay = unpack(settlements, 3 * i - 2, 3 * i)
    local ours = is_claimed_by(stored[i], fence)
    local logout = ours and outcome ~= 'erase' and parse_logout(stored[i])
    if ours and outcome == 'erase' then -- done, and known to have no tombstone and no tag
      finished[#finished + 1], erased[#erased + 1] = member, key
    elseif not logout then
      reply = reply .. ' ' .. id_in_key(key) .. ' lost'
    elseif outcome == 'extend' or outcome == 'stuck' then
      if outcome == 'stuck' then
        logout.fence = stuck_fence(fence)
        redis.call('HSET', shard.queue, member, format_logout(logout))
      end
      redis.call('ZADD', shard.due, shard.now + delay, member)
    elseif outcome == 'release' or outcome == 'interrupted' or outcome == 'retry' and shard.now + delay < logout.give_up then
      logout.fence, logout.attempts = false, math.max(logout.attempts - (outcome == 'release' and 1 or 0), 0)
      queue_logout(shard, member, logout, shard.now + delay)
    else
      if outcome == 'retry' then
        reply, shard.once = reply .. ' ' .. id_in_key(key) .. ' dropped', true
      end
      finished[#finished + 1] = member
      local others = group ~= '' and read_unfinished(key) - 1 or 0 -- rare
      local c = others <= 0 and read_conversation(key, shard.now)
      if group == '' and (c.extended or not c.created) then -- one that is lost may have had tags
        delete_labels(tag_index, member) -- rare
      end
      if others > 0 then
        write_unfinished(key, others) -- rare
      elseif c.state == 'damaged' then
        erased[#erased + 1] = key
      elseif c.created then
        c.reason = logout.reason
        remove_data(shard, c, logout.at)
      end
    end
  end
  if #erased > 0 then
    redis.call('DEL', unpack(erased))
  end
  if #finished > 0 then
    dequeue_logouts(shard, finished)
  end
  if #finished > 0 and group == '' then
    clear_if_empty(shard, alarm, tag_index)
  end
  return reply
end)
