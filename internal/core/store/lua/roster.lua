-- Changes a group's entry on the roster: enrol, remove, or forget if it is obsolete.
-- A second run does the same, as of a moment within the same call.
--
-- Reply: ok | gone (there is no such group) | too-many-groups

local roster = own(KEYS, 1)
local group, action, lapse_after, max_groups = own(ARGV, 4)

return run(function(shard)
  proceed_on_full_server(shard)
  local now, entry = shard.now, read_enrolment(roster, group)
  if action == 'enrol' then
    local others = redis.call('HLEN', roster) - (entry and 1 or 0)
    if others >= max_groups + 0 then
      return 'too-many-groups'
    elseif others > 0 and redis.call('PTTL', roster) >= 0 then -- it now leads to the groups' queues, so it must stay
      local entries = redis.call('HGETALL', roster)
      redis.call('DEL', roster) -- the first release's ACL rule has no PERSIST
      redis.call('HSET', roster, unpack(entries))
    end
    local since = entry and entry.lapse > now and entry.since or now
    write_enrolment(roster, group, {since = since, seen = now, lapse = now + lapse_after, retention = shard.retention})
    if others == 0 then
      redis.call('PEXPIRE', roster, lapse_after)
    end
  elseif not entry then
    return 'gone'
  elseif action == 'remove' then
    entry.lapse = math.min(entry.lapse, now)
    write_enrolment(roster, group, entry)
  elseif entry.lapse + entry.retention <= now then
    redis.call('HDEL', roster, group)
  end
  return 'ok'
end)
