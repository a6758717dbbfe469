-- Says about how much memory the logouts of some conversations hold in one queue. Groups that
-- wait for the same conversation share its size. It only reads.
--
-- Reply: ok [BYTES CREATED]...

local ENTRY, HASH, FIELD = 250, 300, 40 -- what Redis adds, in bytes

return run(function(call)
  local reply = 'ok'
  for _, key in ipairs({unpack(KEYS, 2)}) do
    local c, bytes = read_conversation(key, call.now), ENTRY
    if c.state == 'over' then
      local _, body = measure(key, 'b')
      bytes = bytes + (HASH + FIELD * c.count + 1.2 * (body + c.bytes)) / math.max(read_unfinished(key), 1)
    end
    reply = string.format('%s %d %d', reply, c.state == 'live' and 0 or math.floor(bytes), c.created or call.now)
  end
  return reply
end)
