-- What every script that works on a shard has in common. Its keys and arguments
-- start with those that `run` names, and its own follow.

-- Takes KEYS or ARGV. Returns n of the script's own values, and a list of the rest.
local function own(values, n)
  local parts = {unpack(values, 4, 4 + n)}
  parts[n + 1] = {unpack(values, 4 + n)}
  return unpack(parts, 1, n + 1)
end

-- Runs a script's body, which checks everything before its first write, and
-- returns words joined by spaces, the first being its verdict. In the reply,
-- "ended ID REASON" comes before those for each conversation that it ended, and
-- then "was WORD" if that is in format 2. So does "held ID NAMES TIME_LEFT ENDED" for
-- each that has to be recalled from caches.
--
-- The receipt is a key of this call alone. If there are such words, or the body
-- sets shard.once, the reply is kept there, and a second run only repeats it. As
-- the key is missing on a first run, Redis refuses the script with TRYAGAIN while
-- the slot migrates, so none fails halfway on a key that it has just deleted.
local function run(body)
  local receipt, due, queue = unpack(KEYS, 1, 3)
  local resend_window, retention, channels = unpack(ARGV, 1, 3)
  local reply = redis.call('GET', receipt)
  if reply then
    redis.call('PEXPIRE', receipt, resend_window) -- a write, for a WAIT that may follow
    return reply
  end
  local clock = redis.call('TIME')
  local shard = {
    now = clock[1] * 1000 + math.floor(clock[2] / 1000), due = due, queue = queue,
    resend_window = resend_window, retention = retention, channels = channels, ended = {},
  }
  reply = body(shard)
  if shard.once or shard.ended[1] then
    reply = table.concat(shard.ended) .. reply
    redis.call('SET', receipt, reply, 'PX', resend_window)
  end
  return reply
end

-- A full server lets a script run to its end if the first write is a removal.
local function proceed_on_full_server(shard)
  redis.call('ZREM', shard.due, '')
end

-- Takes the reply of a pcall that should be a number, and tells whether to run the command
-- again. A key of another type is removed first; any other error will recur.
local function must_repeat(key, reply)
  if type(reply) == 'table' and string.find(reply.err, 'WRONGTYPE') then
    redis.call('DEL', key)
  end
  return type(reply) ~= 'number'
end
