-- Points a caller's key at a conversation, if it still points at expected_id,
-- which is empty for none.
-- A second run finds the new ID, or a later one, and changes only a TTL.
--
-- Reply: ok [ID], what the key points at afterwards

local pointer = unpack(KEYS)
local expected_id, new_id, ttl = unpack(ARGV)

local current = redis.call('GET', pointer)
if current == new_id then
  redis.call('PEXPIRE', pointer, ttl)
elseif (current or '') == expected_id then
  redis.call('SET', pointer, new_id, 'PX', ttl)
else
  return current and 'ok ' .. current or 'ok'
end
return 'ok ' .. new_id
