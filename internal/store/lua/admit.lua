-- Starts a conversation on its terms: the checks, the evictions and the login are one step.
-- A second run finds the conversation or its tombstone, or the receipt if others were ended.
--
-- Reply: ok CREATED OVERDUE_SINCE [ID]... | again [ID]... (the user was far over a limit, and is now
-- less so) | damaged | a refusal of unmet or plan_login. The IDs are likely to be evicted next.

local key, user_key, order_key, once_key, revocations = unpack(KEYS, 7, 11)
local keys = {unpack(KEYS, 12)} -- the conversations that the login may end
local user_id, terms, cause, rights = ARGV[4], cjson.decode(ARGV[5]), ARGV[6], ARGV[7] -- then the draft

return run_on_shard(function(shard)
  local u, by_id = read_user(user_key, order_key, user_id), keys_by_id(keys)
  local required = terms.requires ~= '' and read_conversation(by_id[terms.requires], shard.now)
  local refusal = stored_before(key) or u.flaw or unmet(shard, u, terms, required, once_key, revocations)
  if refusal then
    return refusal
  end
  shard.cause = cause
  local plan, no_room = plan_login(shard.now, u, terms, by_id)
  if not plan then
    return no_room
  elseif plan.partial then
    proceed_on_full_server(key)
    carry_out(shard, u, plan)
    return 'again' .. plan.upcoming
  end

  local c = {key = key, id = id_in(key), deadline = shard.now + terms.timeout, retention = terms.retention, is_draft = true}
  local created = store_draft(key, shard.now, text(terms.timeout + terms.retention), 8)
  local reply = 'ok ' .. created .. ' ' .. set_alarm(shard.due, shard.alarm, shard.wakeups, c.id, shard.now, text(terms.timeout))
  take_seat(shard, c, u, {id = c.id, key = terms.key, class = terms.class, unused = terms.unused}, rights)
  if terms.notice ~= '' then
    redis.call('HSET', key, 'n', terms.notice)
  end
  write_labels(shard.tags, member_of(c, u), terms.labels)
  if terms.once ~= '' then
    redis.call('SET', once_key, terms.once, 'PX', text(terms.window))
  end
  if terms.absorbs then
    absorb(shard, required, u, terms.window)
  end
  carry_out(shard, u, plan)
  return reply .. plan.upcoming
end)
