-- Starts a conversation whose only term is the user's limit, unless that may have been reached.
-- admit.lua does the rest. A second run finds the conversation, or its tombstone.
--
-- Reply: ok CREATED EARLIEST | full | damaged | old | newer

local key, user_key, order_key, due, alarm = unpack(KEYS)
local user_id, limit = ARGV[1], ARGV[2] + 0

local reply = stored_before(key)
if reply then
  return reply
end
local u = read_user(user_key, order_key, user_id)
if u.flaw or u.seats >= limit then
  return u.flaw or 'full'
end
local c = read_draft(key, 3)
return insert(clock(), due, alarm, c, u, {id = c.id, key = '', class = '', deadline = 0, sequence = 0})
