-- Adds to the tally of what gave way: "COUNT FIRST_TIME LAST_TIME". The receipt keeps a second run from adding again.
--
-- Reply: ok

local receipt, key = unpack(KEYS)
local _, added, retention = unpack(ARGV)

return run(function(call)
  local count, first = string.match(redis.call('GET', key) or '', '^(%d+) (%d+) %d+$')
  proceed_on_full_server(receipt)
  redis.call('SET', key, string.format('%d %d %d', (count or 0) + added, first or call.now, call.now), 'PX', retention)
  call.once = true
  return 'ok'
end)
