-- Starts a conversation: limit, eviction, replacement and identity in one step.
-- A second run finds the conversation or its tombstone, or the receipt if the
-- first one ended others.
--
-- Reply: ok CREATED DROPPED [ID]... | exists ID | repeated ID | damaged | a refusal of make_room
-- | over REASON, gone, newer, conflict (the pending login to complete has ended, or has other roles)
-- | over revoked (the session to adopt is older than a revocation)
-- | again [ID]... (the user was far over the limit, and is now less so)
-- The IDs, up to `ahead` of them, are those likely to be evicted next.

local identity_key, new_key, alarm, tag_index, recalls, other_keys = own(KEYS, 5) -- the last may be a repeat's, or the revocations
local user_id, idle, lifetime, limit, policy, replaced_id, key_digest, reuse, order_state, order_ids, ahead,
  extras, attribute_count, attribute_bytes, user_field_count, fields = own(ARGV, 15)

local MAX_DROPS = '8'

return run(function(shard)
  local now = shard.now
  local c = read_conversation(new_key, now)
  if c.created then
    return string.format('ok %d 0', c.created)
  end
  local u = read_user(identity_key, user_id)
  if u.flaw then
    return u.flaw
  end
  local class, class_limit, class_policy, labels, pending_id, passed_id, repeat_value, repeat_window, repeat_key, pending
  local retention, adopted_since, revocations
  if extras ~= '' then -- most logins have none; any of them may be empty
    class, class_limit, class_policy, labels, pending_id, passed_id, repeat_value, repeat_window, retention, adopted_since =
      string.match(extras, '^(%S*) (%d*) (%l*) (%S*) (%S*) (%S*) (%S*) (%d*) (%d*) (%d*)$')
    revocations = adopted_since ~= '' and table.remove(other_keys)
    class, repeat_key = class ~= '' and class, repeat_value ~= '' and table.remove(other_keys)
    local first = repeat_key and read_seat(u, read_repeat(repeat_key)) -- rare
    if first and first.deadline > now and first.id ~= passed_id then
      return 'repeated ' .. first.id
    end
    pending = pending_id ~= '' and read_conversation(given_key(other_keys, pending_id), now) -- rare
    if pending and (pending.state ~= 'live' or not read_seat(u, pending_id)) then -- rare
      return pending.state == 'over' and 'over ' .. pending.reason or pending.state == 'newer' and 'newer' or 'gone'
    end
    if pending and not has_identity(pending.key, fields, user_field_count + 1) then -- rare
      return 'conflict'
    end
  end
  local same_key, plan, refusal = read_key_index(u, key_digest), nil, nil
  if same_key or revocations then
    local reusable = same_key and reuse == 'true' and read_seat(u, same_key) -- rare
    if reusable and reusable.deadline > now then
      return 'exists ' .. same_key
    end
    if revocations and revoked_since(revocations, adopted_since + 0, user_id, labels) then -- rare
      return 'over revoked'
    end
  end
  if same_key or class or replaced_id ~= '' and u.exists or u.count >= limit + 0 then
    local terms = {limit = limit + 0, policy = policy, order = parse_order(order_state, order_ids), ahead = ahead + 0} -- rare
    shard.recalls = recalls
    terms.class, terms.class_limit, terms.class_policy = class, class and class_limit + 0, class_policy
    plan, refusal = make_room(shard, u, {same_key or '', replaced_id}, terms, other_keys) -- rare
  end
  if refusal then
    return refusal
  elseif plan and plan.partial then
    proceed_on_full_server(shard) -- rare
    carry_out(shard, u, plan) -- rare
    return 'again' .. plan.upcoming
  end
  -- With no listener, logins keep the due set from growing without end.
  local dropped = u.id == '' and {}
    or redis.call('ZRANGEBYSCORE', shard.due, '-inf', string.format('(%d', now - shard.retention), 'LIMIT', '0', MAX_DROPS)

  c.created, c.seen, c.key_digest = now, now, key_digest ~= '' and key_digest
  c.idle, c.lifetime, c.retention = idle + 0, lifetime + 0, (retention or shard.retention) + 0
  c.count, c.bytes, c.deadline = attribute_count + 0, attribute_bytes + 0, now + math.min(c.idle, c.lifetime)
  c.extended = class or labels and labels ~= ''
  write_conversation(c, unpack(fields, user_field_count + 1)) -- first, so a full server refuses it all
  if u.id == '' then
    store_deadline(shard, c, u)
    return string.format('ok %d 0', now)
  end

  local exempt = false
  if c.extended then
    exempt = is_exempt(class) -- rare
    write_labels(tag_index, member_of(c, u), labels) -- rare
  end
  if class then
    write_class(u, class, (plan.class_ids or read_class(u, class)) .. ' ' .. c.id) -- rare
  end
  if not (exempt and u.exists) then -- neither of those is the user's login
    write_identity(u.key, u.exists, unpack(fields, 1, user_field_count + 0))
    u.keep = 0
  end
  write_key_index(u, c)
  u.exists, u.count = true, u.count + 1
  store_deadline(shard, c, u)
  local alarm_in = redis.call('PTTL', alarm)
  if alarm_in < 0 or alarm_in > c.deadline - now then
    redis.call('SET', alarm, '', 'PX', c.deadline - now)
  end

  if #dropped > 0 then
    dequeue_logouts(shard, dropped) -- rare
    shard.once = true
  end
  for i = 1, #dropped do
    delete_labels(tag_index, dropped[i]) -- rare
  end
  if repeat_key then
    redis.call('SET', repeat_key, repeat_value, 'PX', repeat_window)
  end
  if pending and not (plan and plan.leaving[pending_id]) then -- else it is the successor of one, and is replaced
    hand_over(shard, pending, u, tag_index, repeat_window) -- rare
  end
  if plan then
    carry_out(shard, u, plan) -- rare
  end
  return string.format('ok %d %d', now, #dropped) .. (plan and plan.upcoming or '')
end)
