-- Storing a new conversation. The scripts that do so end their arguments with its draft: the
-- end of its header, and then its fields and values.

-- Returns the reply for a login that an earlier run has stored, or false.
local function stored_before(key)
  local header = redis.call('HGET', key, 'm')
  return header and 'ok ' .. (string.match(header, '^3 %d+ (%d+) ') or '') .. ' 0'
end

-- Returns the time. This must be the first write, so that a full server refuses the whole login.
local function store_draft(key, now, ttl, first)
  local created = text(now)
  redis.call('HSET', key, 'm', '3 1 ' .. created .. ' 0 ' .. ARGV[first], unpack(ARGV, first + 1))
  redis.call('PEXPIRE', key, ttl)
  return created
end

-- If a new deadline will be the first in the due set, this tells the listeners, and sets the alarm in
-- case they do not hear. Returns the deadline of the first member that is overdue, or 0.
local function set_alarm(due, alarm, channel, id, now, timeout)
  local earliest = parse_score(redis.call('ZRANGE', due, '0', '0', 'WITHSCORES')[2])
  if not earliest or now + timeout < earliest then
    redis.call('SET', alarm, '', 'PX', timeout)
    redis.pcall('PUBLISH', channel, id) -- only a hint, so it may be denied
  end
  return earliest and earliest < now and text(earliest) or '0'
end

-- Gives a new conversation its seat. Any login but a user's first stores the rights in the index.
local function take_seat(shard, c, u, seat, rights)
  if is_login(seat) and u.exists then
    write_value(u.key, 'i', rights)
    redis.call('HDEL', u.key, 't')
    u.keep = 0
  end
  if u.seats == 32 then
    redis.call('DEL', u.order) -- it may have outlasted an index that Redis evicted
  end
  count_seat(u, seat, 1)
  u.sequence = u.sequence + 1
  store_deadline(shard.now, shard.due, c, u, seat, unpack(seat.key ~= '' and {'k' .. seat.key, c.id} or {}))
end
