-- Raises the timeouts and the retention of a user's conversation. It lowers none, so a second
-- run changes nothing.
--
-- Reply: ok | unlisted | a refusal of refusal_of

local _, key, user_key, order_key, due = unpack(KEYS)
local _, user_id, idle, lifetime, retention = unpack(ARGV)

return run(function(call)
  local c, u = read_conversation(key, call.now), read_user(user_key, order_key, user_id)
  local seat = read_seat(u, c.id)
  local refusal = refusal_of(c) or u.flaw or not seat and 'unlisted'
  if refusal then
    return refusal
  end

  proceed_on_full_server(key)
  c.idle, c.lifetime, c.retention = math.max(c.idle, idle + 0), math.max(c.lifetime, lifetime + 0), math.max(c.retention, retention + 0)
  c.version, c.deadline = c.version + 1, math.min(c.seen + c.idle, c.created + c.lifetime)
  write_header(c)
  remove_from_order(u, seat)
  u.sequence = u.sequence + 1
  store_deadline(call.now, due, c, u, seat)
  changed(call, c)
  return 'ok'
end)
