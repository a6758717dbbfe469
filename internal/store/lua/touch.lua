-- Moves the idle deadline or, without renew, only checks that the user's index still lists the
-- conversation. A second run renews again, as of a moment within the same call.
--
-- Reply: ok LAST_SEEN | unlisted | a refusal of refusal_of

local _, key, user_key, order_key, due = unpack(KEYS)
local resend_window, user_id, renew = unpack(ARGV)

return run(function(call)
  local now = call.now
  local c, u = read_conversation(key, now), read_user(user_key, order_key, user_id)
  local seat = read_seat(u, c.id)
  local refusal = refusal_of(c) or u.flaw ~= 'damaged' and u.flaw or user_id ~= '' and not seat and 'unlisted'
  if refusal then
    return refusal
  elseif renew ~= 'true' then
    redis.pcall('HSET', key, 'v', text(now)) -- that only saves work, so a full server may refuse it
  elseif now > c.seen then
    proceed_on_full_server(key)
    -- A cache lets go of what it has read once a renewal or a check is due, so as a rule it has.
    if c.holders and not parse_holders(c, now) then
      redis.call('HDEL', key, 'q')
    elseif c.holders and now < math.max(c.seen, tonumber(redis.call('HGET', key, 'v') or '') or 0) + math.min(math.floor(c.idle / 20), 60000) then
      report_holders(call, c)
    end
    c.seen, c.deadline = now, math.min(now + c.idle, c.created + c.lifetime)
    write_header(c)
    if seat then
      remove_from_order(u, seat)
      u.sequence = u.sequence + (u.seats > 1 and 1 or 0)
      store_deadline(now, due, c, u, seat)
    else
      redis.call('PEXPIRE', key, text(math.max(c.deadline, c.created + resend_window) - now))
      local entry = read_entry(key)
      if entry then
        list_visitor(order_key, now, entry, entry.rank, entry.bytes)
      end
    end
  end
  return 'ok ' .. text(c.seen)
end)
