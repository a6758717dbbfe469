-- Records what became of claimed logouts. The last group to finish one replaces its conversation
-- with a tombstone. Only the holder of the fence is heard. A second run extends a lease again, or
-- finds the claim settled and says lost, which then means nothing. Only a drop needs the receipt.
--
-- Reply: ok COUNT [ID]... (their tombstones were cut short) [ID lost | ID dropped]...

local q, keys = queue_at(7), {unpack(KEYS, 9)} -- two for each logout
local fence, args = ARGV[4], {unpack(ARGV, 5)} -- eight for each

return run_on_shard(function(shard)
  proceed_on_full_server(KEYS[1])
  local reply, finished, cut_short, given_back = '', {}, {}, false
  for i = 1, #keys / 2 do
    local key, allowance = unpack(keys, 2 * i - 1, 2 * i)
    local member, outcome, delay, tombstone, keep_until, needed_until, lasts, kind = unpack(args, 8 * i - 7, 8 * i)
    local logout = parse_logout(redis.call('HGET', q.queue, member))
    if not logout or logout.fence ~= fence and logout.fence ~= stuck_fence(fence) then
      reply = reply .. ' ' .. id_in(key) .. ' lost'
    elseif outcome == 'extend' or outcome == 'stuck' then
      logout.fence = outcome == 'stuck' and stuck_fence(fence) or logout.fence
      enqueue(q, member, logout, shard.now + delay)
    elseif outcome == 'release' or outcome == 'interrupted' or outcome == 'retry' and shard.now + delay < logout.give_up then
      logout.fence, logout.attempts = false, math.max(logout.attempts - (outcome == 'release' and 1 or 0), 0)
      enqueue(q, member, logout, shard.now + delay)
      given_back = id_in(key)
    else
      if outcome == 'retry' then
        reply, shard.once = reply .. ' ' .. id_in(key) .. ' dropped', true
      end
      finished[#finished + 1] = member
      local others = read_unfinished(key) - 1
      if others > 0 then
        write_unfinished(key, others)
      elseif keep_until ~= '' then -- or the listener could not read the conversation, which is left to its TTL
        if keep_until + 0 > math.max(needed_until + 0, shard.now) and not within_allowance(allowance, kind, lasts) then
          keep_until, cut_short[#cut_short + 1] = needed_until, ' ' .. id_in(key)
        end
        bury(key, logout.reason, tombstone, keep_until + 0, shard.now)
      end
    end
  end
  if #finished > 0 then
    dequeue(shard, q, finished)
  end
  if given_back then -- other listeners would look only at the end of the lease
    redis.pcall('PUBLISH', shard.wakeups, given_back)
  end
  return 'ok ' .. #cut_short .. table.concat(cut_short) .. reply
end)
