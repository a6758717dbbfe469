-- Storing a new conversation. Both scripts that do so end their arguments with a draft.

-- Takes the draft, which starts at an argument. Its attributes follow, as fields and values.
local function read_draft(key, first)
  local idle, lifetime, retention, shortest, rights, body = unpack(ARGV, first, first + 5)
  local c = {
    key = key, id = id_in(key), version = 1, idle = idle + 0, lifetime = lifetime + 0, retention = retention + 0,
    count = 0, bytes = 0, shortest = shortest, rights = rights, fields = {}, created = 0, seen = 0, deadline = 0,
  }
  add_pieces(c.fields, 'b', body)
  for i = first + 6, #ARGV, 2 do
    c.count, c.bytes = c.count + math.min(add_pieces(c.fields, ARGV[i], ARGV[i + 1]), 1), c.bytes + #ARGV[i + 1]
  end
  return c
end

-- Returns the reply for a login that an earlier run has stored, or nil.
local function stored_before(key)
  local created = string.match(redis.call('HGET', key, 'm') or '', '^3 %d+ (%d+) ')
  return created and 'ok ' .. created .. ' 0'
end

-- Stores a draft, and returns the reply: ok CREATED EARLIEST_IN_THE_DUE_SET
local function insert(now, due, alarm, c, u, seat)
  c.created, c.seen, c.deadline = now, now, now + math.min(c.idle, c.lifetime)
  write_header(c, unpack(c.fields)) -- first, so that a full server refuses it all
  if u.id == '' then -- it has no logout to wait for, but a second run must find it
    redis.call('PEXPIRE', c.key, text(math.max(c.deadline - now, c.shortest + 0)))
    return 'ok ' .. text(now) .. ' 0'
  end

  -- A user's first login has the only copy of the rights. That saves a tenth of its memory.
  if is_login(seat) and u.exists then
    write_value(u.key, 'i', c.rights)
    redis.call('HDEL', u.key, 't')
    u.keep = 0
  end
  if u.seats == 32 then
    redis.call('DEL', u.order) -- it may have outlasted an index that Redis evicted
  end
  count_seat(u, seat, 1)
  u.sequence = u.sequence + 1
  local earliest = parse_score(redis.call('ZRANGE', due, '0', '0', 'WITHSCORES')[2])
  store_deadline(now, due, c, u, seat, unpack(seat.key ~= '' and {'k' .. seat.key, c.id} or {}))
  if not earliest or c.deadline < earliest then
    redis.call('SET', alarm, '', 'PX', text(c.deadline - now))
  end
  return string.format('ok %d %d', now, math.min(earliest or 0, now))
end
