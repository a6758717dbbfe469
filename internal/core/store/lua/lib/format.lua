-- The stored format, on the Lua side: no other Lua spells a field or a stored
-- value. Package format is its counterpart, and docs/architecture.md describes
-- both. Times are in milliseconds.

-- Takes the ID from the end of a conversation's key.
local function id_in_key(key)
  return string.sub(key, -18)
end

local function is_id(text)
  return #text == 18 and string.find(text, '^[0-9a-f][0-9a-f][%w_%-]+$')
end

local function key_with_id(key, id)
  return string.sub(key, 1, -19) .. id
end

-- A member of the due set is an ID followed by a user ID.
local function member_of(c, u)
  return c.id .. u.id
end

local function user_in_member(member)
  return string.sub(member, 19)
end

local function id_in_member(member)
  return string.sub(member, 1, 18)
end

-- Judges a header that could not be read. Only format 1 is known to have no other forms.
local function flaw_of(header)
  local version = header and tonumber(string.match(header, '^(%d+) ') or '')
  return version and version > 1 and 'newer' or 'damaged'
end

-- Reads a conversation. Its state is live, over, gone, damaged or newer.
local function read_conversation(key, now)
  local id, fields = id_in_key(key), redis.pcall('HMGET', key, 'm', 'e', 'k')
  if not fields or fields.err then
    return {key = key, id = id, state = 'damaged', no_hash = true}
  end
  local header, reason = fields[1], fields[2] and (string.match(fields[2], '^%l+$') or 'revoked')
  local version, created, seen, idle, lifetime, retention, count, bytes =
    string.match(header or '', '^([12]) (%d+) (%d+) (%d+) (%d+) (%d+) (%d+) (%d+)$')
  if created then
    created, seen, idle, lifetime = created + 0, seen + 0, idle + 0, lifetime + 0
    retention, count, bytes = retention + 0, count + 0, bytes + 0
  end
  if not created or math.max(created, seen, idle, lifetime, retention, count, bytes) >= 2 ^ 48 then
    if not header and redis.call('EXISTS', key) == 0 then
      return {key = key, id = id, state = 'gone', no_hash = true}
    end
    return {key = key, id = id, state = flaw_of(header)}
  end
  local deadline = created + math.min(seen + idle, lifetime)
  if not reason and deadline <= now then
    reason = deadline < created + lifetime and 'idle' or 'lifetime'
  end
  return {
    key = key, id = id, state = reason and 'over' or 'live', reason = reason, key_digest = fields[3],
    created = created, seen = created + seen, deadline = deadline, idle = idle, lifetime = lifetime,
    retention = retention, count = count, bytes = bytes, seat = false, extended = version == '2',
  }
end

-- Writes the header, and any other fields and values.
local function write_conversation(c, ...)
  redis.call('HSET', c.key, 'm', string.format(c.extended and '2 %d %d %d %d %d %d %d' or '1 %d %d %d %d %d %d %d',
    c.created, c.seen - c.created, c.idle, c.lifetime, c.retention, c.count, c.bytes), ...)
end

-- Of a conversation in format 2, returns the class; whether it has roles of its own;
-- and one word that tells its actor or else its class.
local function read_extensions(c)
  local fields = redis.call('HMGET', c.key, 'g', 'w', 'y')
  return fields[1], fields[2], string.match(fields[3] or fields[1] or '', '^[%w_%.%-]+$') or '-'
end

local function has_impersonated(c)
  return redis.call('HGET', c.key, 'j')
end

-- Pending logins and impersonations count against no limit but their own.
local function exempt_classes()
  return {'p', 'i'}
end

local function is_exempt(class)
  return class == 'p' or class == 'i'
end

local function write_end_mark(c)
  redis.call('HSET', c.key, 'e', c.reason)
end

local function longest_keep()
  return 60000
end

-- Holders are the end of their hold, a space and their names. In a shard's list of
-- unfinished recalls, a space and the user ID follow. Returns nil once the hold is over.
local function parse_holders(stored, now)
  local held_until, names, user_id = string.match(stored or '', '^(%d+) ([%w_%-]+) ?(.*)$')
  if names and held_until + 0 > now then
    return math.min(held_until + 0, now + longest_keep()), names, user_id
  end
end

local function read_holders(c)
  return redis.call('HGET', c.key, 'q')
end

-- Tells whether a cache may still have what it read since the last renewal.
local function may_be_kept(c, now)
  local checked = tonumber(redis.call('HMGET', c.key, 'v')[1] or '') or 0
  return now < math.max(c.seen, checked) + math.min(math.floor(c.idle / 20), longest_keep())
end

-- Returns the header in format 2, unless the conversation has been ended; and its holders.
local function read_for_holding(key, now)
  local fields = redis.call('HMGET', key, 'm', 'e', 'q')
  local numbers = not fields[2] and string.match(fields[1] or '', '^[12]( %d+ %d+ %d+ %d+ %d+ %d+ %d+)$')
  return numbers and '2' .. numbers, parse_holders(fields[3], now) and fields[3]
end

local function write_holders(key, header, holders)
  redis.call('HSET', key, 'm', header, 'q', holders)
end

-- With nothing else of format 2, the conversation is then back in format 1.
local function delete_holders(c)
  if redis.call('HDEL', c.key, 'q') == 1 then
    local others = redis.call('HMGET', c.key, 'l0', 'g', 'w', 'y')
    c.extended = others[1] or others[2] or others[3] or others[4]
  end
end

-- The list only helps other calls, so damage to it must not stop an end.
local function write_unrecalled(list, c, u, holders)
  redis.pcall('HSET', list, c.id, holders .. ' ' .. u.id)
end

local function read_unrecalled(list)
  return redis.pcall('HGETALL', list) or {}
end

-- Records how many groups have yet to finish with an ended conversation.
local function write_unfinished(key, groups)
  redis.call('HSET', key, 'u', groups)
end

local function read_unfinished(key)
  local stored = redis.pcall('HMGET', key, 'u')
  return tonumber(stored and stored[1] or '') or 0
end

-- Records that the seat was found. That only saves work, so it may be refused.
local function write_checked(c, now)
  redis.pcall('HSET', c.key, 'v', now)
end

-- Replaces a conversation with its header, its reason and its tokens' digests.
local function write_tombstone(c)
  local digests = redis.call('HMGET', c.key, 't', 'p')
  redis.call('DEL', c.key)
  c.extended = false
  write_conversation(c, 'e', c.reason, 't', digests[1] or '', 'p', digests[2] or '')
end

-- Returns the digest of the token, and a list of the former ones.
local function read_tokens(c)
  local digests, former = redis.call('HMGET', c.key, 't', 'p'), {}
  for digest, grace_end in string.gmatch(digests[2] or '', '(%S+) (%d+)') do
    former[#former + 1] = {digest = digest, grace_end = grace_end + 0}
  end
  return digests[1], former
end

local function write_tokens(c, digest, former)
  local words = {}
  for i, token in ipairs(former) do
    words[i] = string.format('%s %d', token.digest, token.grace_end)
  end
  redis.call('HSET', c.key, 't', digest, 'p', table.concat(words, ' '))
end

-- Writes an identity's pieces, and removes those that a longer one has left.
local function write_identity(key, exists, ...)
  if exists then
    redis.call('HDEL', key, 'i1', 'i2', 'i3', 'i4', 'i5', 'i6', 'i7')
  end
  redis.call('HSET', key, ...)
end

-- Tells whether a hash has the identity that is among fields and values. No packed
-- identity is the start of another.
local function has_identity(key, fields, first)
  for i = first, #fields, 2 do
    if string.find(fields[i], '^i%d$') and redis.call('HGET', key, fields[i]) ~= fields[i + 1] then
      return false
    end
  end
  return true
end

-- Reads the header of a user's identity hash. One that is lost is rebuilt, so
-- that damage cannot stand in the way of a revocation. The seat of c, if that is
-- given, is read with it.
local function read_user(key, id, c)
  local u = {key = key, id = id, exists = false, count = 0, sequence = 0, keep = 0}
  if id == '' then
    return u
  end
  local fields = redis.pcall('HMGET', key, 'm', c and 'c' .. c.id or '')
  if not fields or fields.err then
    u.flaw = 'damaged'
    return u
  end
  if c then
    c.seat = fields[2]
  end
  local count, sequence, keep = string.match(fields[1] or '', '^1 (%d+) (%d+) (%d+)$')
  if count and math.max(count + 0, sequence + 0, keep + 0) < 2 ^ 48 then
    u.exists, u.count, u.sequence, u.keep = true, count + 0, sequence + 0, keep + 0
  elseif flaw_of(fields[1]) == 'newer' then
    u.flaw = 'newer'
  else
    for _, field in ipairs(redis.call('HKEYS', key)) do
      u.exists = true
      u.count = u.count + (string.sub(field, 1, 1) == 'c' and 1 or 0)
    end
  end
  return u
end

-- Writes the header, and any other fields and values.
local function write_user(u, ...)
  redis.call('HSET', u.key, 'm', string.format('1 %d %d %d', u.count, u.sequence, u.keep), ...)
end

-- A seat is a conversation's entry in its user's identity hash. Of two seats,
-- the one with the lower sequence number was used longer ago.
local function parse_seat(id, entry)
  local deadline, sequence, key_digest = string.match(entry, '^(%d+) (%d+) ?(.*)$')
  return {id = id, deadline = tonumber(deadline or '0'), sequence = tonumber(sequence or '0'), key_digest = key_digest or ''}
end

local function read_seat(u, id)
  local entry = u.exists and redis.call('HGET', u.key, 'c' .. id)
  return entry and parse_seat(id, entry)
end

local function read_seats(u)
  local seats, fields = {}, u.exists and redis.call('HGETALL', u.key) or {}
  for i = 1, #fields, 2 do
    if string.sub(fields[i], 1, 1) == 'c' then
      seats[#seats + 1] = parse_seat(string.sub(fields[i], 2), fields[i + 1])
    end
  end
  return seats
end

-- Writes the seat of c, as the one used last, and the header.
local function write_seat(u, c)
  u.sequence = u.sequence + 1
  write_user(u, 'c' .. c.id, string.format('%d %d', c.deadline, u.sequence) .. (c.key_digest and ' ' .. c.key_digest or ''))
end

-- Returns the ID of the user's conversation that has a caller's key.
local function read_key_index(u, key_digest)
  return u.exists and key_digest ~= '' and redis.call('HGET', u.key, 'k' .. key_digest)
end

local function write_key_index(u, c)
  return c.key_digest and redis.call('HSET', u.key, 'k' .. c.key_digest, c.id)
end

local function delete_seat(u, seat)
  redis.call('HDEL', u.key, 'c' .. seat.id)
  if read_key_index(u, seat.key_digest) == seat.id then
    redis.call('HDEL', u.key, 'k' .. seat.key_digest)
  end
end

-- A class lists its seats: IDs, each after a space. If a record was lost, its ID stays.
local function read_class(u, class)
  return u.exists and redis.call('HGET', u.key, 'g' .. class) or ''
end

local function write_class(u, class, ids)
  return ids == '' and redis.call('HDEL', u.key, 'g' .. class) or redis.call('HSET', u.key, 'g' .. class, ids)
end

local function seats_in_class(u, ids)
  local seats = {}
  for id in string.gmatch(ids, '%S+') do
    seats[#seats + 1] = read_seat(u, id) or nil
  end
  return seats
end

-- The tag index has a member of the due set after each of its labels, which are of 16
-- bytes. One more entry lists those, as the conversation may be gone before them.
local function index_entries(member, labels)
  local entries = {'=' .. id_in_member(member) .. labels}
  for i = 1, #labels, 16 do
    entries[#entries + 1] = string.sub(labels, i, i + 15) .. member
  end
  return entries
end

local function write_labels(index, member, labels)
  for _, entry in ipairs(labels ~= '' and index_entries(member, labels) or {}) do
    redis.call('ZADD', index, '0', entry)
  end
end

local function delete_labels(index, member)
  local start = '=' .. id_in_member(member)
  for _, list in ipairs(redis.call('ZRANGE', index, '[' .. start, '(' .. start .. '~', 'BYLEX')) do
    redis.call('ZREM', index, unpack(index_entries(member, string.sub(list, #start + 1))))
  end
end

-- A login's repeats find its conversation in a receipt that starts with the ID.
local function read_repeat(key)
  return id_in_member(redis.call('GET', key) or '')
end

-- An eviction order lists a user's seats, idlest first, as they were at one sequence
-- number. Those before `position` are known to have left or been used since, and
-- no seat that it does not list first had expired by `checked`.
local function parse_order(state, ids)
  local sequence, checked, position = string.match(ids and state or '', '^(%d+) (%d+) (%d+)$')
  return sequence and position + 0 <= #ids and {ids = ids, sequence = sequence + 0, checked = checked + 0, position = position + 0}
end

local function read_order(u)
  return parse_order(unpack(redis.call('HMGET', u.key, 'q', 'o')))
end

-- Returns n IDs, each after a space.
local function ids_in_order(order, position, n)
  return string.sub(order.ids, 19 * position + 1, 19 * (position + n))
end

-- An order only saves work, so a full server may refuse it.
local function write_order(u, order, is_new)
  local ids, position = is_new and order.ids, order.position
  if position >= 128 and 2 * 19 * position >= #order.ids then -- each login reads it whole
    ids, position = string.sub(order.ids, 19 * position + 1), 0
  end
  local state = string.format('%d %d %d', order.sequence, order.checked, position)
  redis.pcall('HSET', u.key, 'q', state, unpack(ids and {'o', ids} or {}))
end

-- A logout is an entry of the queue. Its fence is false while nobody has claimed it.
local function format_logout(e)
  return string.format('%s %d %d %d %d %s', e.reason, e.at, e.last, e.give_up, e.attempts, e.fence or '-')
end

-- Returns nil for anything that format_logout did not write.
local function parse_logout(stored)
  local reason, at, last, give_up, attempts, fence = string.match(stored or '', '^(%l+) (%d+) ([01]) (%d+) (%d+) (%S+)$')
  return reason and math.max(at + 0, attempts + 1) < 2 ^ 48 and {
    reason = reason, at = at + 0, last = last + 0, give_up = give_up + 0, attempts = attempts + 0, fence = fence ~= '-' and fence,
  } or nil
end

local function is_claimed_by(stored, fence)
  return stored and string.sub(stored, -#fence) == fence
end

-- A mark before the fence says that the holder's handler is stuck.
local function stuck_fence(fence)
  return '!' .. fence
end

local function is_stuck(logout)
  return logout.fence and string.sub(logout.fence, 1, 1) == '!'
end

-- A retry's score ends in a half, so that a listener can pass over it unread.
local function score_of(logout, due_at)
  return logout.attempts > 0 and due_at - 0.5 or due_at
end

-- miniredis writes a round score as 2e+12, which its own tonumber rejects.
local function parse_score(text)
  return text and math.max(tonumber(text) or tonumber((string.gsub(text, 'e', '.0e'))) or 0, 0)
end

local function is_group(name)
  return #name <= 64 and string.find(name, '^[a-z0-9._%-]+$')
end

-- An enrolment is a group's entry on the roster.
local function format_enrolment(e)
  return string.format('%d %d %d %d', e.since, e.seen, e.lapse, e.retention)
end

local function parse_enrolment(stored)
  local since, seen, lapse, retention = string.match(stored, '^(%d+) (%d+) (%d+) (%d+)$')
  return since and math.max(since + 0, seen + 0, lapse + 0, retention + 0) < 2 ^ 48
    and {since = since + 0, seen = seen + 0, lapse = lapse + 0, retention = retention + 0} or nil
end

-- The news is only a hint, so PUBLISH may be denied.
local function publish_end(channels, c, u)
  for channel in string.gmatch(channels, '%S+') do
    redis.pcall('PUBLISH', channel, c.id .. ' ' .. c.reason .. ' ' .. u.id)
  end
end
