-- Stores a user's rights, and with them new bodies for the user's conversations, as update.lua
-- does for one. With a sequence, the user must have had no login since that was read,
-- and none of the conversations may have ended. With keep_for, the rights are kept for that long
-- without a login. The receipt keeps a second run from undoing a later change.
--
-- Reply: ok | conflict | damaged | old | newer

local user_key, keys = KEYS[2], {unpack(KEYS, 3)}
local _, user_id, rights, sequence, keep_for = unpack(ARGV, 1, 5)
local updates = {unpack(ARGV, 6)} -- a version and a body, for each key

return run(function(call)
  local u, live = read_user(user_key, '', user_id), {}
  if u.flaw or sequence ~= '' and sequence + 0 ~= u.sequence then
    return u.flaw or 'conflict'
  end
  for i, key in ipairs(keys) do
    local c = read_conversation(key, call.now)
    if c.state == 'old' or c.state == 'newer' then
      return c.state
    elseif c.state == 'live' and c.version == updates[2 * i - 1] + 0 then
      live[#live + 1], c.body = c, updates[2 * i]
    elseif c.state == 'live' or sequence ~= '' then
      return 'conflict'
    end
  end

  if #live > 0 then -- taking a role away must work on a full server; a new identity must not
    proceed_on_full_server(user_key)
  end
  if keep_for ~= '' then
    u.exists = true
    write_user(u, 't', text(call.now + keep_for))
    if u.seats == 0 or redis.call('PTTL', user_key) < keep_for + 0 then
      redis.call('PEXPIRE', user_key, keep_for)
    end
  end
  if u.exists then
    write_value(user_key, 'i', rights)
  end
  for _, c in ipairs(live) do
    save_body(call, c, c.body)
  end
  call.once = true
  return 'ok'
end)
