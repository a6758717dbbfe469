-- Puts a message in a holder's inbox. With no message, or if that fails, it removes the inbox, so
-- that the lease cannot be extended. That needs no right on streams. A second run posts a duplicate.
--
-- Reply: what is left of the holder's lease, in milliseconds

local _, _, field, text = unpack(ARGV)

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
end
return string.format('%d', left)
