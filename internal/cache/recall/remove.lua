-- Removes an inbox, so that its holder's lease cannot be extended. It needs no right
-- and no memory that an end does not. A second run finds nothing to remove.
--
-- Reply: ok | closed (its holder is known to answer from memory no more)

local inbox = unpack(KEYS)

if redis.pcall('GET', inbox) == 'closed' then
  return 'closed'
end
redis.call('DEL', inbox)
return 'ok'
