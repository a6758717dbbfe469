-- Moves logouts that are due from a shard's common queue to that of each group. A
-- conversation whose deadline has passed is ended here. A second run finds none of
-- them in the common queue.
--
-- Any attempts so far were made by the first group, while it had the roster to itself.
--
-- Reply: ok POSTPONED

local alarm, tag_index, key_pairs = own(KEYS, 2) -- a conversation and its identity hash, for each member; then a due set and a queue, for each group
local expiry_channels, members = own(ARGV, 1)

return run(function(shard)
  local groups, moved = #key_pairs / 2 - #members, {}
  local postponed = for_each_due(shard, members, key_pairs, expiry_channels, function(member, score, logout, c)
    logout.fence = false
    moved[#moved + 1] = {member = member, score = math.ceil(score), logout = logout}
    if c.extended or not c.created then
      delete_labels(tag_index, member) -- rare
    end
    if c.no_hash then
      redis.call('DEL', c.key)
    else
      write_unfinished(c.key, groups)
    end
  end)
  if #moved == 0 then
    return 'ok ' .. postponed
  end

  local taken = {}
  for group = #members + 1, #members + groups do
    local scores, entries = {}, {}
    for i, m in ipairs(moved) do
      scores[2 * i - 1], scores[2 * i] = score_of(m.logout, m.score), m.member
      entries[2 * i - 1], entries[2 * i] = m.member, format_logout(m.logout)
      taken[i], m.logout.attempts = m.member, 0
    end
    local due, queue = key_pairs[2 * group - 1], key_pairs[2 * group]
    if must_repeat(due, redis.pcall('ZADD', due, unpack(scores))) then
      redis.call('ZADD', due, unpack(scores))
    end
    if must_repeat(queue, redis.pcall('HSET', queue, unpack(entries))) then
      redis.call('HSET', queue, unpack(entries))
    end
  end
  dequeue_logouts(shard, taken)
  clear_if_empty(shard, alarm, tag_index)
  return 'ok ' .. postponed
end)
