-- A shard's revocations: when a user, a tag or everyone was last revoked. The hash exists
-- only while sessions of another library are being adopted.

local function open_revocations(key)
  return redis.pcall('HSET', key, 'm', '1')
end

local function keeps_revocations(key)
  return redis.pcall('HGET', key, 'm') == '1'
end

-- Kind is user, label or everyone.
local function revocation_field(kind, name)
  return kind == 'user' and 'u' .. name or kind == 'label' and 'l' .. name or 'e'
end

local function write_revocation(key, kind, name, now)
  redis.call('HSET', key, revocation_field(kind, name), string.format('%d', now))
end

-- A time that cannot be read counts as the latest.
local function revoked_since(key, since, user_id, labels)
  local fields = {revocation_field('everyone'), revocation_field('user', user_id)}
  for i = 1, #labels, 16 do
    fields[#fields + 1] = revocation_field('label', string.sub(labels, i, i + 15))
  end
  for _, at in ipairs(redis.call('HMGET', key, unpack(fields))) do
    if at and (tonumber(at) or since) >= since then
      return true
    end
  end
  return false
end
