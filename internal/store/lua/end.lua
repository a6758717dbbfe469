-- Ends conversations of one user, or a visitor's. With a sequence, it does so only if the user has had no login
-- since that was read. With owned, it trusts no key that has no seat. With forget, it
-- also drops rights that are kept without a conversation. The receipt keeps a second run from
-- ending a later login, and gives a WAIT a write to wait for even if nothing was left to end.
--
-- Reply: ok | conflict | old | newer (it has ended those that it can read)

local user_key, order_key, keys = KEYS[7], KEYS[8], {unpack(KEYS, 9)}
local user_id, reason, cause, sequence, owned, forget, tombstone, keep_until = unpack(ARGV, 4)

return run_on_shard(function(shard)
  local u, ending, verdict = read_user(user_key, order_key, user_id), {}, 'ok'
  if u.flaw and u.flaw ~= 'damaged' or sequence ~= '' and sequence + 0 ~= u.sequence then
    return u.flaw or 'conflict'
  end
  for _, key in ipairs(keys) do
    local c = read_conversation(key, shard.now)
    local wanted = owned ~= 'true' and c.state ~= 'gone' and c.state ~= 'damaged' or read_seat(u, c.id)
    if wanted and c.state == 'old' then
      return 'old'
    elseif wanted and c.state == 'newer' then
      verdict = 'newer'
    elseif wanted and c.state ~= 'over' then
      ending[#ending + 1] = c
    end
  end

  proceed_on_full_server(KEYS[1])
  shard.cause = cause
  for _, c in ipairs(ending) do
    local finish = user_id == '' and end_visit or end_early
    finish(shard, c, u, reason, tombstone, keep_until)
  end
  if forget == 'true' and u.seats == 0 then
    redis.call('DEL', u.key)
  elseif forget == 'true' then
    redis.call('HDEL', u.key, 't')
  end
  shard.once = true
  return verdict
end)
