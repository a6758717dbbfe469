-- A conversation's life: its deadline, and then the three steps that follow it.
-- It ends; its logout is delivered; its data is removed.

-- Records a live conversation's deadline everywhere that it is kept.
local function store_deadline(shard, c, u)
  if u.id == '' then -- no logout to wait for, but a resent create must find it
    redis.call('PEXPIRE', c.key, math.max(c.deadline, c.created + shard.resend_window) - shard.now)
    return
  end
  local ttl = c.deadline + c.retention - shard.now
  local ttl_text = string.format('%d', ttl) -- quicker than Redis's own conversion
  redis.call('PEXPIRE', c.key, ttl_text)
  write_seat(u, c)
  if u.count == 1 and u.keep <= shard.now or redis.call('PTTL', u.key) < ttl then
    redis.call('PEXPIRE', u.key, ttl_text)
  end
  redis.call('ZADD', shard.due, string.format('%d', c.deadline), member_of(c, u))
end

-- The identity goes with the last seat.
local function free_seat(shard, u, seat)
  u.count = math.max(u.count - 1, 0)
  if u.count == 0 and u.keep <= shard.now then
    redis.call('DEL', u.key)
    u.exists = false
    return
  end
  delete_seat(u, seat)
  write_user(u)
  if u.count == 0 then
    redis.call('PEXPIRE', u.key, u.keep - shard.now)
  end
end

local function leave_class(shard, c, u)
  local class, _, word = read_extensions(c)
  local ids = class and read_class(u, class) or ''
  local first, last = string.find(ids, ' ' .. c.id, 1, true)
  if first then
    write_class(u, class, string.sub(ids, 1, first - 1) .. string.sub(ids, last + 1))
  end
  shard.ended[#shard.ended + 1] = 'was ' .. word .. ' '
end

-- Step 1. Nothing opens the conversation after this.
local function end_conversation(shard, c, u, reason, channels)
  local seat = c.seat and parse_seat(c.id, c.seat) or read_seat(u, c.id)
  if seat then
    free_seat(shard, u, seat)
  end
  c.reason = reason
  if not c.no_hash then
    write_end_mark(c)
  end
  publish_end(channels, c, u)
  shard.ended[#shard.ended + 1] = 'ended ' .. c.id .. ' ' .. reason .. ' '
  if c.extended then
    leave_class(shard, c, u) -- rare
    recall_ended(shard, c, u) -- rare
  end
end

-- Step 2 starts with this entry. claim.lua and settle.lua deliver it.
local function new_logout(shard, c, u, ended_at)
  return {
    reason = c.reason, at = ended_at, last = u.count == 0 and 1 or 0,
    give_up = ended_at + (c.retention or shard.retention), attempts = 0, fence = false,
  }
end

local function queue_logout(shard, member, logout, due_at)
  redis.call('HSET', shard.queue, member, format_logout(logout))
  redis.call('ZADD', shard.due, score_of(logout, due_at), member)
end

local function dequeue_logouts(shard, members)
  redis.call('ZREM', shard.due, unpack(members))
  redis.call('HDEL', shard.queue, unpack(members))
end

local function clear_if_empty(shard, alarm, tag_index)
  if redis.call('EXISTS', shard.due) == 0 then
    redis.call('DEL', alarm, tag_index)
  end
end

-- Calls take(member, score, logout, conversation, user) for each member whose logout is
-- due, and first ends the conversation if that has not been done. Returns how many it
-- has put off for a listener that can read their format.
local function for_each_due(shard, members, key_pairs, expiry_channels, take)
  local scores, stored = redis.call('ZMSCORE', shard.due, unpack(members)), redis.call('HMGET', shard.queue, unpack(members))
  local now, postponed, postpone_by = shard.now, 0, 5000
  proceed_on_full_server(shard)
  for i, member in ipairs(members) do
    local score = parse_score(scores[i])
    if score and score <= now then
      local c = read_conversation(key_pairs[2 * i - 1], now)
      local u, logout = read_user(key_pairs[2 * i], user_in_member(member), c), parse_logout(stored[i])
      if c.state == 'newer' or u.flaw == 'newer' then
        postponed = postponed + 1
        redis.call('ZADD', shard.due, now + postpone_by, member)
      elseif logout then
        take(member, score, logout, c, u)
      elseif c.state == 'live' then
        redis.call('ZADD', shard.due, c.deadline, member)
      else
        end_conversation(shard, c, u, c.reason or 'idle', expiry_channels)
        take(member, score, new_logout(shard, c, u, math.floor(math.min(c.deadline or score, score))), c, u)
      end
    end
  end
  return postponed
end

-- Step 3. Leaves a tombstone while a client or a resent create may still ask.
local function remove_data(shard, c, ended_at)
  local keep_until = c.created + shard.resend_window
  if c.reason ~= 'idle' and c.reason ~= 'lifetime' then
    -- Whoever vouches for a key may go on doing so, and must not rebuild it.
    local guards_key = c.key_digest and (c.reason ~= 'replaced' or is_tied(c))
    keep_until = math.max(keep_until, ended_at + (guards_key and c.retention or math.min(c.idle, c.retention)))
  end
  if keep_until > shard.now then
    write_tombstone(c)
    redis.call('PEXPIRE', c.key, keep_until - shard.now)
  else
    redis.call('DEL', c.key)
  end
end

-- Ends a conversation before its deadline. An anonymous one has no logout.
local function end_early(shard, c, u, reason)
  end_conversation(shard, c, u, reason, shard.channels)
  if u.id ~= '' then
    local logout = new_logout(shard, c, u, shard.now)
    redis.call('PEXPIRE', c.key, logout.give_up - shard.now)
    queue_logout(shard, member_of(c, u), logout, shard.now)
  elseif reason == 'replaced' then -- its successor has yet to read the last writes
    redis.call('PEXPIRE', c.key, math.max(math.min(c.idle, c.retention), shard.resend_window + 0))
  else
    remove_data(shard, c, shard.now) -- rare
  end
end

-- Ends a pending login that is complete. It has no logout, as its successor has its
-- Subject, and it stays whole for a repeat of the request.
local function hand_over(shard, c, u, tag_index, keep_for)
  end_conversation(shard, c, u, 'replaced', shard.channels)
  dequeue_logouts(shard, {member_of(c, u)})
  delete_labels(tag_index, member_of(c, u))
  redis.call('PEXPIRE', c.key, keep_for)
end

-- Takes a plan from make_room.
local function carry_out(shard, u, plan)
  for _, seat in ipairs(plan.expired) do -- their logouts still wait in the due set
    free_seat(shard, u, seat)
  end
  for _, c in ipairs(plan.ending) do
    end_early(shard, c, u, c.fate)
  end
end
