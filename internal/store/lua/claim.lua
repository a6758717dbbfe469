-- Takes logouts that are due, for one lease. A conversation whose deadline has
-- passed is ended here. The receipt gives a second run the first one's claims.
--
-- Reply: ok POSTPONED [ID REASON ENDED_AT LAST ATTEMPT RETENTION_LEFT BYTES]...

local key_pairs = own(KEYS, 0) -- a conversation and its identity hash, for each member
local fence, term, expiry_channels, members = own(ARGV, 3)

return run(function(shard)
  local now, lease_end = shard.now, string.format('%d', shard.now + term)
  local words, leases, claims = {}, {}, {}
  local postponed = for_each_due(shard, members, key_pairs, expiry_channels, function(member, _, logout, c, u)
    logout.attempts, logout.fence = logout.attempts + 1, fence
    local n = #claims
    leases[n + 1], leases[n + 2], claims[n + 1], claims[n + 2] = lease_end, member, member, format_logout(logout)
    words[#words + 1] = string.format(' %s %s %d %d %d %d %d', c.id, logout.reason, logout.at, u.count == 0 and logout.last or 0,
      logout.attempts, math.min(math.max(logout.give_up - now, 0), 2 ^ 42), c.bytes or 0)
  end)
  if #claims > 0 then
    redis.call('HSET', shard.queue, unpack(claims))
    redis.call('ZADD', shard.due, unpack(leases))
    shard.once = true
  end
  return string.format('ok %d', postponed) .. table.concat(words)
end)
