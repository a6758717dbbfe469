-- Starts a user's conversation that has no terms but the limit, as most have. Anything out of the
-- ordinary is left to admit.lua. A second run finds the conversation, or its tombstone.
--
-- Reply: ok CREATED OVERDUE_SINCE | full (call admit.lua)

local key, user_key, due, alarm = unpack(KEYS)
local user_id, limit, rights, timeout, ttl, unused, wakeups = unpack(ARGV, 1, 7) -- then the draft

local reply, now = stored_before(key), clock()
if reply then
  return reply
end
local index = redis.pcall('HMGET', user_key, 'm', 't') or {err = true}
local seats, sequence = string.match(index[1] or '3 0 0', '^3 (%d%d?) (%d+)$')
if index.err or index[2] or not seats or #sequence > 12 or seats + 0 >= math.min(limit + 0, 32) then
  return 'full'
end

local created, id, deadline = store_draft(key, now, ttl, 8), id_in(key), text(now + timeout)
local entry = (index[1] or unused == 'true') and deadline .. ' ' .. text(sequence + 1) .. (unused == 'true' and '   u' or '') or deadline
if index[1] then
  redis.call('HSET', user_key, 'm', string.format('3 %d %d', seats + 1, sequence + 1), 'c' .. id, entry)
  write_value(user_key, 'i', rights)
else -- a user's first login has the only copy of the rights, which saves a tenth of its memory
  redis.call('HSET', user_key, 'm', '3 1 1', 'c' .. id, entry)
end
if not index[1] or redis.call('PTTL', user_key) < ttl + 0 then
  redis.call('PEXPIRE', user_key, ttl)
end
local earliest = set_alarm(due, alarm, wakeups, id, now, timeout)
redis.call('ZADD', due, deadline, id .. user_id)
return 'ok ' .. created .. ' ' .. earliest
