-- Puts a message in a holder's inbox. With no message, or if that fails, it removes the inbox, so
-- that the lease cannot be extended. That needs no right on streams. A second run posts a duplicate.
-- With posted_in, the caller has already posted, and has waited out the lease. If that master is still
-- this one, the holder finds the message before it counts on another lease, so nothing is left to do.
--
-- Reply: what is left of the holder's lease, in milliseconds, and the history in which the message is

local _, _, posted_in, field, text = unpack(ARGV)

if posted_in ~= '' and posted_in == history() then
  return '0 '
end
redis.call('PEXPIRE', lease, lease_ttl) -- as it comes first, a full server lets the script go on
local stored = redis.pcall('GET', lease)
local ends, recorded_in = string.match(type(stored) == 'string' and stored or '', '^(%d+) (%x*)$')
local left = ends and math.max(ends - now, 0)
local current = left == 0 and history() or ''
-- If the record is lost or wrong, or a failover may have lost a later one, the lease may have just begun.
if not left or left > term or current ~= '' and current ~= recorded_in then
  left, field = term, nil
  start_lease()
end
if not field or type(redis.pcall('XADD', inbox, 'NOMKSTREAM', '*', field, text)) ~= 'string' then
  redis.call('DEL', inbox)
  recorded_in = ''
end
return string.format('%d %s', left, recorded_in)
