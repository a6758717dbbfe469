-- Records the next lease of a holder that has its inbox. A second run records a later one.
--
-- Reply: ok HISTORY | gone (the inbox has expired or been removed)

local _, _, inbox_ttl, opening = unpack(ARGV)

redis.call('XDEL', inbox, '0-1') -- no such message; as it comes first, a full server lets the script go on
if opening == 'true' then
  redis.call('XADD', inbox, '*', 'confirm', '')
end
if redis.call('PEXPIRE', inbox, inbox_ttl) == 0 then
  return 'gone'
end
return 'ok ' .. start_lease()
