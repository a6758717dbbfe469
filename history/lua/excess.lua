-- Starts add.lua and remove.lua. Times are Unix milliseconds.

local index, cutoff, most = KEYS[1], ARGV[1], ARGV[2] + 0

-- Returns some IDs whose entries must go: those that ended by the cutoff, and those beyond the limit.
-- A script touches only the keys that it was given, so the caller passes them to remove.lua.
local function excess()
  local count = math.max(redis.call('ZCOUNT', index, '-inf', cutoff), redis.call('ZCARD', index) - most)
  return count > 0 and redis.call('ZRANGE', index, 0, math.min(count, 100) - 1) or {}
end
