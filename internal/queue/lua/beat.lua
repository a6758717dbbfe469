-- Publishes a group's heartbeat and, with a ttl, stores it for those who have no subscription. As a script
-- publishes it, it shows whoever hears it that the other scripts' messages arrive too. Either half may be
-- refused, as by an ACL or a full server. A second run repeats both.
--
-- Reply: ok

local channel, group, heartbeat, ttl = unpack(ARGV)

if ttl ~= '' then
  redis.pcall('SET', KEYS[1], heartbeat, 'PX', ttl)
end
redis.pcall('PUBLISH', channel, group .. ' ' .. heartbeat)
return 'ok'
