-- Raises the rank of a visitor whose client has shown its token. One return in the first ten seconds
-- may only be a crawler that follows a redirect. A second run raises it again, which does no harm.
--
-- Reply: ok NEEDED_SHARE

local key, index_key = unpack(KEYS)

local now = clock()
local c = read_conversation(key, now)
local entry = c.state == 'live' and read_entry(key)
if not entry then
  return 'ok 0'
end
local rank = (entry.rank > 1 or now > c.created + 10000) and 3 or 2
redis.call('HDEL', key, rank == 3 and 'f' or '') -- as it comes first, a full server lets the script go on
return 'ok ' .. text(list_visitor(index_key, now, entry, rank, entry.bytes))
