-- Picks a few of a queue's waiting logouts, evenly spaced from its start. It only reads.
--
-- Reply: ok WAITING [ID SCORE FAILING]...

local _, due, queue = unpack(KEYS)

return run(function(call)
  local waiting = math.min(math.max(redis.call('ZCOUNT', due, '-inf', text(call.now)), redis.call('HLEN', queue)), redis.call('ZCARD', due))
  local reply, picks = 'ok ' .. waiting, math.min(math.ceil(2 * math.sqrt(waiting)), waiting, 64)
  for i = 0, picks - 1 do
    local rank = text(math.floor(i * waiting / picks))
    local member, score = unpack(redis.call('ZRANGE', due, rank, rank, 'WITHSCORES'))
    local logout = parse_logout(redis.call('HGET', queue, member))
    reply = string.format('%s %s %d %d', reply, string.sub(member, 1, 18), parse_score(score), logout and has_failed(logout) and 1 or 0)
  end
  return reply
end)
