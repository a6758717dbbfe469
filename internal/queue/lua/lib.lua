-- What the queue's scripts share, beside the store's functions.

-- Returns the queue whose two keys start at a position.
local function queue_at(first)
  return {due = KEYS[first], queue = KEYS[first + 1]}
end

-- Reads those of a queue's members that are still due or, if early, still there. keys has three for
-- each: its conversation, and its user's index and order. Returns nil if any is in an old format.
local function read_due(now, early, q, members, keys)
  local scores, stored = redis.call('ZMSCORE', q.due, unpack(members)), redis.call('HMGET', q.queue, unpack(members))
  local entries, users = {}, {}
  for i, member in ipairs(members) do
    local score, user_id = parse_score(scores[i]), string.sub(member, 19)
    if score and (early or score <= now) then
      users[user_id] = users[user_id] or read_user(keys[3 * i - 1], keys[3 * i], user_id)
      local c, u = read_conversation(keys[3 * i - 2], now), users[user_id]
      if c.state == 'old' or u.flaw == 'old' then
        return nil
      end
      entries[#entries + 1] = {member = member, score = score, logout = parse_logout(stored[i]), c = c, u = u}
    end
  end
  return entries
end

-- Ends the conversations whose deadline has passed. Returns the entries that have a logout, and
-- how many others it has put off for a listener that can read their format.
local function end_expired(shard, q, entries, channel)
  local ended, postponed = {}, 0
  for _, e in ipairs(entries) do
    if e.c.state == 'newer' or e.u.flaw == 'newer' then
      postponed = postponed + 1
      redis.call('ZADD', q.due, text(shard.now + 5000), e.member)
    elseif not e.logout and e.c.state == 'live' then
      redis.call('ZADD', q.due, text(e.c.deadline), e.member)
    else
      if not e.logout then
        end_conversation(shard, e.c, e.u, e.c.reason or 'idle', channel)
        e.logout = new_logout(shard, e.c, e.u, math.floor(math.min(e.c.deadline or e.score, e.score)))
      end
      ended[#ended + 1] = e
    end
  end
  return ended, postponed
end

-- Puts the entries' logouts into one group's queue. With a lease, they are claimed. Only the
-- first group keeps their attempts, as it made those while it was alone.
local function deliver(q, entries, is_first, lease)
  local scores, logouts = {}, {}
  for i, e in ipairs(entries) do
    local logout = {reason = e.logout.reason, at = e.logout.at, last = e.logout.last, give_up = e.logout.give_up}
    logout.attempts, logout.fence = (is_first and e.logout.attempts or 0) + (lease and 1 or 0), lease and lease.fence
    scores[2 * i - 1], scores[2 * i] = score_of(logout, lease and lease.ends or math.ceil(e.score)), e.member
    logouts[2 * i - 1], logouts[2 * i], e.claimed = e.member, format_logout(logout), lease and logout or e.claimed
  end
  force('ZADD', q.due, unpack(scores))
  force('HSET', q.queue, unpack(logouts))
end

-- A conversation counts the groups that have yet to finish its logout, if they are several.
local function read_unfinished(key)
  local stored = redis.pcall('HMGET', key, 'u')
  return tonumber(stored and stored[1] or '') or 1
end

local function write_unfinished(key, groups)
  redis.call('HSET', key, 'u', groups)
end

local function has_failed(logout)
  return logout.attempts > (logout.fence and 1 or 0)
end

-- A mark before the fence says that the holder's handler is stuck.
local function stuck_fence(fence)
  return '!' .. fence
end

local function is_stuck(logout)
  return logout.fence and string.sub(logout.fence, 1, 1) == '!'
end

-- Reports whether a user may leave one more tombstone that lasts for a time, and if so counts it. The
-- allowance is n at once, and n more over each such time. The key's TTL is the part that is used
-- up, so for most users the key is gone within seconds.
-- A tombstone of the kind keyed keeps its key from being registered again. If it is refused, the
-- allowance is marked for as long, and that keeps all of the user's unknown keys from it.
local function within_allowance(key, kind, lasts)
  local n, used = kind == 'keyed' and 5000 or 2000, math.max(redis.call('PTTL', key), 0)
  local with_this = used + math.ceil(lasts / n)
  if with_this <= lasts + 0 then
    return used > 0 and redis.call('PEXPIRE', key, text(with_this)) or redis.call('SET', key, '', 'PX', text(with_this))
  elseif kind == 'keyed' then
    redis.call('SET', key, 'marked', 'PX', text(math.max(used, lasts + 0)))
  end
end
