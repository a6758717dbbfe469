-- A shard's revocations are a hash that exists only while sessions of another library are being
-- adopted. Its fields say when a user (uUSER), a tag (lLABEL) or everyone (e) was last revoked.
--
-- With keep_for, this makes the shard keep such a hash for that long at least. Without, it
-- records a revocation if the shard keeps one, as of now or the time given. The receipt keeps a
-- second run from revoking a later login.
--
-- A volatile-* policy evicts keys that have a TTL. So with evicts, a new hash has its end in the
-- field t instead, and the first revocation after that removes it.
--
-- Reply: ok [TIME], if it has recorded a revocation

local receipt, revocations = unpack(KEYS)
local _, keep_for, field, at, evicts = unpack(ARGV)

return run(function(call)
  local stored = redis.pcall('HMGET', revocations, 'm', 't') or {}
  local kept_until = tonumber(stored[2] or '')
  if kept_until and kept_until <= call.now then
    redis.call('DEL', revocations)
    stored, kept_until = {}, nil
  end
  if keep_for == '' and stored[1] ~= '1' then
    return 'ok'
  end

  proceed_on_full_server(receipt)
  if keep_for == '' then
    at = text(math.max(tonumber(at) or call.now, tonumber(redis.call('HGET', revocations, field) or '') or 0))
    redis.call('HSET', revocations, field, at)
    call.once = true
    return 'ok ' .. at
  end
  force('HSET', revocations, 'm', '1')
  if kept_until or evicts == 'true' and not stored[1] then
    redis.call('HSET', revocations, 't', text(math.max(kept_until or 0, call.now + keep_for)))
  elseif redis.call('PTTL', revocations) < keep_for + 0 then
    redis.call('PEXPIRE', revocations, keep_for)
  end
  return 'ok'
end)
