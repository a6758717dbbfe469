-- Counts a queue's conversations and logouts. It only reads.
--
-- Reply: ok LIVE BACKLOG FAILING STUCK OLDEST_AGE NOT_SAMPLED

local _, due, queue = unpack(KEYS)
local SAMPLE = 500

return run(function(call)
  local now = call.now
  local oldest = math.min(now, parse_score(redis.call('ZRANGE', due, 0, 0, 'WITHSCORES')[2]) or now)
  local queued, sampled, held, failing, stuck = redis.call('HLEN', queue), 0, 0, 0, 0
  for _, member in ipairs(queued > 0 and redis.call('HRANDFIELD', queue, SAMPLE) or {}) do
    local logout, score = parse_logout(redis.call('HGET', queue, member)), parse_score(redis.call('ZSCORE', due, member))
    sampled = sampled + 1
    if logout and score then
      oldest = math.min(oldest, logout.at)
      held = held + (score > now and 1 or 0) -- leased, or waiting for a retry
      failing = failing + (has_failed(logout) and 1 or 0)
      stuck = stuck + (score > now and is_stuck(logout) and 1 or 0)
    end
  end
  local entries, scale = redis.call('ZCARD', due), queued / math.max(sampled, 1)
  local backlog = math.min(redis.call('ZCOUNT', due, '-inf', now) + math.floor(held * scale), entries)
  return string.format('ok %d %d %d %d %d %d',
    entries - backlog, backlog, math.floor(failing * scale), math.ceil(stuck * scale), now - oldest, queued - sampled)
end)
