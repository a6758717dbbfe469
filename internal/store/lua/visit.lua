-- Starts a visitor's conversation. A second run finds the conversation, or its tombstone.
--
-- Reply: ok CREATED NEEDED_SHARE

local key, index_key = unpack(KEYS)
local ttl, listed = unpack(ARGV, 1, 2) -- then the draft

local reply, now = stored_before(key), clock()
if reply then
  return reply
end
local created, bytes = store_draft(key, now, ttl, 3), 320 -- for the key, the header and the entry in the index
for i = 4, #ARGV, 2 do
  bytes = bytes + weight(ARGV[i], #ARGV[i + 1])
end
return 'ok ' .. created .. ' ' .. text(listed == 'true' and list_visitor(index_key, now, {key = key}, 1, bytes) or 0)
