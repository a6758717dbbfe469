-- Removes the messages that a holder has handled from its inbox, and records its next lease.
-- A second run records a later one.
--
-- Reply: ok | gone (the inbox has expired or been removed)

local _, _, inbox_ttl, opening = unpack(ARGV, 1, 4)

redis.call('XDEL', inbox, '0-1', unpack(ARGV, 5)) -- as it comes first, a full server lets the script go on
if opening == 'true' then
  redis.call('XADD', inbox, '*', 'confirm', '')
end
if redis.call('PEXPIRE', inbox, inbox_ttl) == 0 then
  return 'gone'
end
start_lease()
return 'ok'
