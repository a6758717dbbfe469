-- Changes a group's entry on the roster: enrol, remove, or forget if it is obsolete.
-- It also puts back the entries that the caller knows and the roster has lost.
-- A second run does the same, as of a moment within the same call.
--
-- Reply: ok NOW [GROUP ENTRY]... | gone (there is no such group) | too-many-groups

local roster = own(KEYS, 1)
local group, action, lapse_after, max_groups, known = own(ARGV, 4) -- a group and its entry, for each

return run(function(shard)
  local now, entries = shard.now, {}
  if must_repeat(roster, redis.pcall('HDEL', roster, '')) then -- a full server goes on after a removal
    redis.call('HDEL', roster, '')
  end
  local function enrolment(since)
    return {since = since, seen = now, lapse = now + lapse_after, retention = shard.retention + 0}
  end
  for i = 1, #known, 2 do
    local entry = parse_enrolment(known[i + 1])
    entries[known[i]] = entry and entry.lapse + entry.retention > now and entry or nil
  end
  local stored = redis.call('HGETALL', roster)
  for i = 1, #stored, 2 do
    if is_group(stored[i]) then -- a damaged entry may be that of a group that is owed logouts
      entries[stored[i]] = parse_enrolment(stored[i + 1]) or entries[stored[i]] or enrolment(now)
    end
  end

  local entry, active = entries[group], 0
  for _, e in pairs(entries) do
    active = active + (e.lapse > now and 1 or 0)
  end
  if action == 'enrol' and entry and entry.lapse > now then
    entries[group] = enrolment(entry.since)
  elseif action == 'enrol' and active >= max_groups + 0 then
    return 'too-many-groups'
  elseif action == 'enrol' then
    entries[group] = enrolment(now)
  elseif not entry then
    return 'gone'
  elseif action == 'remove' then
    entry.lapse = math.min(entry.lapse, now)
  elseif entry.lapse + entry.retention <= now then
    entries[group] = nil
  end

  local fields, lapse = {}, 0
  for name, e in pairs(entries) do
    fields[#fields + 1] = name
    fields[#fields + 1], lapse = format_enrolment(e), e.lapse
  end
  redis.call('DEL', roster) -- and its TTL: the first release's ACL rule has no PERSIST
  if #fields == 0 then
    return string.format('ok %d', now)
  end
  redis.call('HSET', roster, unpack(fields))
  if #fields == 2 then -- with more groups it leads to their queues, so it must stay
    redis.call('PEXPIRE', roster, string.format('%d', lapse > now and lapse - now or lapse_after))
  end
  return string.format('ok %d ', now) .. table.concat(fields, ' ')
end)
