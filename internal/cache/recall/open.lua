-- Makes an inbox, with an empty message in it. A second run adds another.

local inbox = unpack(KEYS)
local ttl = unpack(ARGV)

redis.call('XADD', inbox, '*', 'confirm', '')
redis.call('PEXPIRE', inbox, ttl)
return 'ok'
