-- Records an instance as a holder of a conversation, which is then in format 2. All
-- holders share one end, which the first sets, so no name stays for good.
-- A second run finds the holder there.
--
-- Reply: ok | conflict (it has ended, or has too many holders)

local key = unpack(KEYS)
local holder, read_at, held_until, max_length = unpack(ARGV)

local header, holders = read_for_holding(key, read_at + 0)
if not header or holders and #holders >= max_length + 0 then
  return 'conflict'
end
if not (holders and string.find(holders, holder, 1, true)) then
  write_holders(key, header, (holders or held_until .. ' ') .. holder)
end
return 'ok'
