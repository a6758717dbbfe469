-- A conversation's hash.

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

local function is_tied(c)
  return redis.call('HGET', c.key, 'b')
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
