-- Ending a conversation, and queueing its logout. A queue is a due set and a hash of logouts.

-- Tells the watches and the caches of an end.
local function announce_end(shard, c, u, reason, channel)
  c.reason = reason
  redis.pcall('PUBLISH', channel, c.id .. ' ' .. reason .. ' ' .. u.id) -- only a hint, so it may be denied
  -- Another call may not find the conversation now, and must wait for its holders too. So the
  -- shard lists them until the recall is over. Damage to that list must not stop an end.
  if report_holders(shard, c) then
    redis.pcall('HSET', shard.recalls, c.id, c.holders .. ' ' .. u.id)
    redis.call('PEXPIRE', shard.recalls, text(math.min(c.retention, 60000)))
  end
end

-- Nothing opens the conversation after this. A user's keeps shard.cause, if the script has set that.
-- The news is "ended ID REASON NOTICE".
local function end_conversation(shard, c, u, reason, channel)
  local seat = read_seat(u, c.id)
  if seat then
    free_seat(shard.now, u, seat)
  end
  if not c.no_hash then
    local fields = {'e', reason}
    add_pieces(fields, 'c', u.id ~= '' and shard.cause or '')
    redis.call('HSET', c.key, unpack(fields))
  end
  shard.news = shard.news .. 'ended ' .. c.id .. ' ' .. reason .. ' ' .. (string.match(c.notice or '', '^[%w_%.%-]+$') or '-') .. ' '
  announce_end(shard, c, u, reason, channel)
end

-- A logout's fence is false while no listener has claimed it.
local function new_logout(shard, c, u, ended_at)
  return {
    reason = c.reason, at = ended_at, last = u.seats == 0 and 1 or 0,
    give_up = ended_at + (c.retention or shard.retention), attempts = 0, fence = false,
  }
end

local function format_logout(e)
  return string.format('%s %d %d %d %d %s', e.reason, e.at, e.last, e.give_up, e.attempts, e.fence or '-')
end

-- Returns nil for anything that format_logout did not write.
local function parse_logout(stored)
  local reason, at, last, give_up, attempts, fence = string.match(stored or '', '^(%l+) (%d+) ([01]) (%d+) (%d+) (%S+)$')
  return reason and math.max(at + 0, attempts + 1) < 2 ^ 48 and {
    reason = reason, at = at + 0, last = last + 0, give_up = give_up + 0, attempts = attempts + 0, fence = fence ~= '-' and fence,
  } or nil
end

-- A retry's score ends in a half, so that a listener can pass over it unread.
local function score_of(logout, due_at)
  return logout.attempts > 0 and not logout.fence and due_at - 0.5 or text(due_at)
end

local function enqueue(q, member, logout, due_at)
  redis.call('HSET', q.queue, member, format_logout(logout))
  redis.call('ZADD', q.due, score_of(logout, due_at), member)
end

-- Takes members out of a queue, and out of the tag index.
local function dequeue(shard, q, members)
  redis.call('ZREM', q.due, unpack(members))
  redis.call('HDEL', q.queue, unpack(members))
  for _, member in ipairs(redis.call('EXISTS', shard.tags) == 1 and members or {}) do
    delete_labels(shard.tags, member)
  end
  if redis.call('EXISTS', shard.due) == 0 then
    redis.call('DEL', shard.alarm)
  end
end

-- Ends a user's conversation before its deadline, and queues its logout.
local function end_early(shard, c, u, reason)
  end_conversation(shard, c, u, reason, shard.channel)
  local logout = new_logout(shard, c, u, shard.now)
  redis.call('PEXPIRE', c.key, text(logout.give_up - shard.now))
  enqueue(shard, member_of(c, u), logout, shard.now)
end

-- Ends a visitor's conversation, which has no logout, so its tombstone takes its place at once.
-- If it is replaced, it stays whole instead, as its successor has yet to read the last writes.
-- What is left stays within the visitors' share, in the lowest rank.
local function end_visit(shard, c, u, reason, tombstone, keep_until)
  local entry = not c.no_hash and read_entry(c.key)
  end_conversation(shard, c, u, reason, shard.channel)
  if reason == 'replaced' then
    redis.call('PEXPIRE', c.key, text(math.max(keep_until - shard.now, ARGV[1] + 0)))
  else
    bury(c.key, reason, tombstone, keep_until + 0, shard.now)
  end
  if entry then
    list_visitor(u.order, shard.now, entry, 1, reason == 'replaced' and entry.bytes or 320 + weight('b', #tombstone))
  end
end

-- Removes a visitor's conversation, or what is left of it. Returns whether it was live.
local function remove_visitor(shard, key)
  local c = read_conversation(key, shard.now)
  if c.state == 'live' then
    announce_end(shard, c, {id = ''}, 'evicted', shard.channel)
  end
  if c.state ~= 'newer' then
    redis.call('DEL', key)
  end
  return c.state == 'live'
end
