-- Comes before the other scripts here. The record of a lease is its end by Redis's clock, a
-- space, and the history of the master that recorded it.

local inbox, lease = unpack(KEYS)
local term, lease_ttl = ARGV[1] + 0, ARGV[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- A master's history changes with a failover. It is empty if the master does not say.
local function history()
  local info = redis.pcall('INFO', 'replication')
  return type(info) == 'string' and string.match(info, 'master_replid:(%x+)') or ''
end

local function start_lease()
  local current = history()
  redis.call('SET', lease, string.format('%d %s', now + term, current), 'PX', lease_ttl)
  return current
end
