-- Takes the logouts that are due in one queue, and delivers them to a list of queues, one for
-- each group that is owed them. In the caller's own, they are claimed for one lease. The source
-- is the only queue on the list, or is not on it. A conversation whose deadline has passed is
-- ended here. The receipt gives a second run the first one's claims.
--
-- Reply: ok POSTPONED [ID REASON ENDED_AT LAST ATTEMPT RETENTION_LEFT BYTES]... | old

local fence, term, expiry_channel, groups, own, early = unpack(ARGV, 4, 9)
local source, members, keys = queue_at(7), {unpack(ARGV, 10)}, {unpack(KEYS, 9 + 2 * groups)} -- after the groups' queues

return run_on_shard(function(shard)
  local due = read_due(shard.now, early == 'true', source, with_few_labels(shard.tags, members), keys)
  if not due then
    return 'old'
  end
  proceed_on_full_server(KEYS[1])
  local entries, postponed = end_expired(shard, source, due, expiry_channel)
  if #entries == 0 then
    return 'ok ' .. postponed
  end

  for i = 1, groups + 0 do
    deliver(queue_at(7 + 2 * i), entries, i == 1, i == own + 0 and {fence = fence, ends = shard.now + term})
  end
  local words, taken = {'ok ' .. postponed}, {}
  for i, e in ipairs(entries) do
    if groups + 0 > 1 and not e.c.no_hash then
      write_unfinished(e.c.key, groups)
    end
    taken[i], words[i + 1] = e.member, string.format('%s %s %d %d %d %d %d', e.c.id, e.claimed.reason, e.claimed.at,
      e.u.seats == 0 and e.claimed.last or 0, e.claimed.attempts, math.min(math.max(e.claimed.give_up - shard.now, 0), 2 ^ 42), e.c.bytes or 0)
  end
  if KEYS[9] ~= source.due then
    dequeue(shard, source, taken)
  end
  shard.once = true
  return table.concat(words, ' ')
end)
