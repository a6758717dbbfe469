-- A conversation's hash. Scripts understand its header (m), its end (e) and who may have it
-- cached (q). They only pass on its notice (n), its body (b), the cause of its end (c) and its attributes.

-- Judges a header that could not be read. Go converts an old one, and calls again.
local function flaw_of(header)
  local format = tonumber(string.match(header or '', '^(%d+) ') or '') or 0
  return format > 3 and 'newer' or (string.find(header or '', '^[12] ') and 'old' or 'damaged')
end

local function id_in(key)
  return string.sub(key, -18)
end

-- Reads a conversation. Its state is live, over, gone, damaged, old or newer.
local function read_conversation(key, now)
  local fields = redis.pcall('HMGET', key, 'm', 'e', 'q', 'n')
  if not fields or fields.err then
    return {key = key, id = id_in(key), state = 'damaged', no_hash = true}
  end
  local version, created, seen, idle, lifetime, retention, count, bytes =
    string.match(fields[1] or '', '^3 (%d+) (%d+) (%d+) (%d+) (%d+) (%d+) (%d+) (%d+)$')
  if version then
    version, created, seen, idle = version + 0, created + 0, seen + 0, idle + 0
    lifetime, retention, count, bytes = lifetime + 0, retention + 0, count + 0, bytes + 0
  end
  if not version or math.max(version, created, seen, idle, lifetime, retention, count, bytes) >= 2 ^ 48 then
    local gone = not fields[1] and redis.call('EXISTS', key) == 0
    return {key = key, id = id_in(key), state = gone and 'gone' or flaw_of(fields[1]), no_hash = gone}
  end
  local deadline, reason = created + math.min(seen + idle, lifetime), fields[2] and (string.match(fields[2], '^%l+$') or 'revoked')
  if not reason and deadline <= now then
    reason = deadline < created + lifetime and 'idle' or 'lifetime'
  end
  return {
    key = key, id = id_in(key), state = reason and 'over' or 'live', reason = reason, holders = fields[3], notice = fields[4],
    version = version, created = created, seen = created + seen, deadline = deadline, idle = idle, lifetime = lifetime,
    retention = retention, count = count, bytes = bytes,
  }
end

-- Returns why a script cannot change a conversation, or false: over REASON | gone | damaged | old | newer
local function refusal_of(c)
  return c.state ~= 'live' and (c.state == 'over' and 'over ' .. c.reason or c.state)
end

-- Is refusal_of, and also says unlisted if the user's index has lost the conversation. No
-- revocation could find it then, so Go ends it.
local function refusal_of_listed(c, user_key, user_id)
  if c.state ~= 'live' or user_id == '' then
    return refusal_of(c)
  end
  local index = redis.pcall('HMGET', user_key, 'm', 'c' .. c.id) or {}
  return string.sub(index[1] or '', 1, 2) ~= '3 ' and flaw_of(index[1]) == 'newer' and 'newer' or not index[2] and 'unlisted'
end

-- Writes the header, and any other fields and values.
local function write_header(c, ...)
  redis.call('HSET', c.key, 'm', string.format('3 %d %d %d %d %d %d %d %d',
    c.version, c.created, c.seen - c.created, c.idle, c.lifetime, c.retention, c.count, c.bytes), ...)
end

-- Holders are the end of their hold, a space and their names. Returns nil once the hold is over.
local function parse_holders(c, now)
  local held_until, names = string.match(c.holders or '', '^(%d+) ([%w_%-]+)$')
  if names and held_until + 0 > now then
    return names, math.min(held_until - now, 60000)
  end
end

-- Tells the caller who may have a conversation cached: "held ID NAMES TIME_LEFT ENDED". The
-- caller recalls it from them before it returns. But it may hang up, time out or die first, so
-- the holders also hear of it directly, on the channel that Go knows as Keys.Changes.
local function report_holders(call, c)
  local names, left = parse_holders(c, call.now)
  if names then
    call.news = call.news .. string.format('held %s %s %d %d ', c.id, names, left, c.reason and 1 or 0)
    redis.pcall('PUBLISH', string.match(c.key, '^[^{]*') .. 'ends@cached', c.id) -- a denial must not stop the change
  end
  return names
end

-- Follows any change of a live conversation.
local function changed(call, c)
  if c.holders then
    report_holders(call, c)
  end
  call.once = true
end

-- Replaces the body.
local function save_body(call, c, body)
  c.version = c.version + 1
  write_header(c)
  write_value(c.key, 'b', body)
  changed(call, c)
end

-- Replaces an ended conversation with its header, its reason, its cause and a tombstone, until a time.
local function bury(key, reason, tombstone, keep_until, now)
  local header = keep_until > now and redis.call('HGET', key, 'm')
  local cause = header and read_value(key, 'c')
  redis.call('DEL', key)
  if header then
    local fields = {'m', header, 'e', reason}
    add_pieces(fields, 'c', cause)
    add_pieces(fields, 'b', tombstone)
    redis.call('HSET', key, unpack(fields))
    redis.call('PEXPIRE', key, text(keep_until - now))
  end
end
