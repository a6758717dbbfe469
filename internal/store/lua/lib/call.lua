-- What scripts have in common. Times are Unix milliseconds, by Redis's clock.

local function clock()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Runs a script's body, which checks everything before its first write, and returns its
-- verdict. Such a script's first key is a receipt, and its first argument is how long a call
-- may be sent again. The reply is the news that the body has gathered, and then the verdict.
--
-- The receipt is a key of this call alone. If there is news, or the body sets call.once, the
-- reply is kept there, and a second run only repeats it. The key is missing on a first run, so
-- Redis refuses the script with TRYAGAIN while the slot migrates, and none fails halfway.
local function run(body)
  local receipt, resend_window = KEYS[1], ARGV[1]
  local reply = redis.call('GET', receipt)
  if reply then
    redis.call('PEXPIRE', receipt, resend_window) -- a write, for a WAIT that may follow
    return reply
  end
  local call = {now = clock(), news = '', once = false}
  reply = body(call)
  if call.once or call.news ~= '' then
    reply = call.news .. reply
    redis.call('SET', receipt, reply, 'PX', resend_window)
  end
  return reply
end

-- Is run for a script that may end conversations, and so gets the keys that a shard has one of.
-- Its own keys start at 7, and its own arguments at 4.
local function run_on_shard(body)
  return run(function(shard)
    shard.due, shard.queue, shard.tags, shard.recalls, shard.alarm = unpack(KEYS, 2, 6)
    shard.retention, shard.channel, shard.wakeups = ARGV[2] + 0, ARGV[3], ARGV[3] .. ':due'
    return body(shard)
  end)
end

-- A full server lets a script run to its end if the first write is a removal. The key must
-- be a hash, or missing.
local function proceed_on_full_server(key)
  redis.call('HDEL', key, '')
end

-- Runs a command whose reply is a number. If its key has another type, it removes that first.
local function force(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) ~= 'number' then
    if type(reply) == 'table' and string.find(reply.err, 'WRONGTYPE') then
      redis.call('DEL', key)
    end
    redis.call(command, key, ...)
  end
end

-- Is quicker than Redis's own conversion of a number.
local function text(number)
  return string.format('%d', number)
end

-- miniredis writes a round score as 2e+12, which its own tonumber rejects.
local function parse_score(score)
  return score and math.max(tonumber(score) or tonumber((string.gsub(score, 'e', '.0e'))) or 0, 0)
end
