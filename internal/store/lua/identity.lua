-- Stores an identity, in its hash and in the user's live conversations. If there
-- are none, it is kept for keep_for. The receipt keeps a second run from undoing a
-- later change.
--
-- Reply: ok [ID]... (these have started an impersonation, or have roles of their own,
-- which are left as they are)
-- | newer | damaged | a refusal of run_on_many

local identity_key, recalls, conversation_keys = own(KEYS, 2)
local user_id, scope, spared_ids, keep_for, user_field_count, fields = own(ARGV, 5)

return run_on_many(identity_key, recalls, conversation_keys, user_id, scope, spared_ids, function(shard, u, selected, verdict)
  if u.flaw then
    return u.flaw
  end

  local logged_in = false
  for _, c in ipairs(selected) do
    local exempt = false
    if c.extended then
      local class, own_roles = read_extensions(c) -- rare
      c.own_roles = own_roles
      exempt = is_exempt(class) -- rare
    end
    logged_in = logged_in or not exempt
  end

  -- Taking a role away must work on a full server; a new identity must not.
  if #selected > 0 then
    proceed_on_full_server(shard)
  end
  if not logged_in and scope == 'all' then
    u.keep = shard.now + keep_for
    write_user(u)
    if u.count == 0 or redis.call('PTTL', u.key) < keep_for + 0 then
      redis.call('PEXPIRE', u.key, keep_for)
    end
  elseif #selected == 0 then
    return verdict
  end

  write_identity(u.key, true, unpack(fields, 1, user_field_count + 0))
  for _, c in ipairs(selected) do
    if c.state == 'live' and not c.own_roles then
      write_identity(c.key, true, unpack(fields, user_field_count + 1))
    end
    if c.extended then
      recall(shard, c) -- rare
    end
    if c.state == 'live' and (c.own_roles or has_impersonated(c)) then
      verdict = verdict .. ' ' .. c.id
    end
  end
  shard.once = true
  return verdict
end)
