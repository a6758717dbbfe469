-- Makes a shard keep its revocations for keep_for at least or, if that is empty, records
-- one if it keeps them. The receipt keeps a second run from revoking a later login.
--
-- Reply: ok 1 | ok 0 (it keeps none)

local revocations = own(KEYS, 1)
local keep_for, kind, name = own(ARGV, 3)

return run(function(shard)
  if keep_for == '' and not keeps_revocations(revocations) then
    return 'ok 0'
  end

  proceed_on_full_server(shard)
  if keep_for == '' then
    write_revocation(revocations, kind, name, shard.now)
    shard.once = true
    return 'ok 1'
  end
  if must_repeat(revocations, open_revocations(revocations)) then
    open_revocations(revocations)
  end
  if redis.call('PTTL', revocations) < keep_for + 0 then
    redis.call('PEXPIRE', revocations, keep_for)
  end
  return 'ok 1'
end)
