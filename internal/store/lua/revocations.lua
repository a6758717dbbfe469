-- A shard's revocations are a hash that exists only while sessions of another library are being
-- adopted. Its fields say when a user (uUSER), a tag (lLABEL) or everyone (e) was last revoked.
--
-- With keep_for, this makes the shard keep such a hash for that long at least. Without, it
-- records a revocation if the shard keeps one. The receipt keeps a second run from revoking a
-- later login.
--
-- Reply: ok 1 | ok 0 (it keeps none)

local receipt, revocations = unpack(KEYS)
local _, keep_for, field = unpack(ARGV)

return run(function(call)
  if keep_for == '' and redis.pcall('HGET', revocations, 'm') ~= '1' then
    return 'ok 0'
  end

  proceed_on_full_server(receipt)
  if keep_for == '' then
    redis.call('HSET', revocations, field, text(call.now))
    call.once = true
    return 'ok 1'
  end
  force('HSET', revocations, 'm', '1')
  if redis.call('PTTL', revocations) < keep_for + 0 then
    redis.call('PEXPIRE', revocations, keep_for)
  end
  return 'ok 1'
end)
