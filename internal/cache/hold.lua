-- Registers an instance as a holder of a conversation. All holders share one end, which the first
-- sets, so no name stays for good. A second run finds the holder there.
--
-- Reply: ok | conflict (it has too many holders) | a refusal of refusal_of

local key = KEYS[2] -- KEYS[1] is a receipt, for its TRYAGAIN
local _, holder, read_at, held_until, max_length = unpack(ARGV)

local c = read_conversation(key, read_at + 0)
local names = parse_holders(c, read_at + 0)
local refusal = refusal_of(c) or names and #names >= max_length + 0 and 'conflict'
if not refusal and not string.find(names or '', holder, 1, true) then
  redis.call('HSET', key, 'q', (names and c.holders or held_until .. ' ') .. holder)
end
return refusal or 'ok'
