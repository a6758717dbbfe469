-- Deciding whether a login may start, and whom it displaces. store.Terms describes the terms.

-- A time that cannot be read counts as the latest. See revocations.lua.
local function revoked_since(key, since, user_id, labels)
  local fields = {'e', 'u' .. user_id}
  for i = 1, #labels, 16 do
    fields[#fields + 1] = 'l' .. string.sub(labels, i, i + 15)
  end
  for _, at in ipairs(redis.call('HMGET', key, unpack(fields))) do
    if at and (tonumber(at) or since) >= since then
      return true
    end
  end
  return false
end

-- Returns why the terms other than the limits refuse a login, or false.
local function unmet(shard, u, terms, required, once_key, revocations)
  local now = shard.now
  local earlier = terms.once ~= '' and read_live_seat(u, string.sub(redis.call('GET', once_key) or '', 1, 18), now)
  if earlier and earlier.id ~= terms.passed then
    return 'repeated ' .. earlier.id
  end
  local refusal = required and (refusal_of(required) or not read_seat(u, required.id) and 'gone'
    or required.version ~= terms.version and 'conflict' or lost_labels(shard.tags, member_of(required, u), terms.listed) and 'gone')
  local same_key = terms.reuse and read_live_seat(u, read_key_index(u, terms.key), now)
  return refusal or same_key and 'exists ' .. same_key.id
    or terms.since >= 0 and revoked_since(revocations, terms.since, u.id, terms.labels) and 'over revoked'
end

-- A plan lists the seats that a login takes, each with the reason for its end.
local function displace(plan, seat, reason)
  if seat and not plan[seat.id] then
    plan[#plan + 1], plan[seat.id], seat.reason = seat, seat, reason
    return true
  end
end

-- Returns how many more seats must go for a login to fit into a pool.
local function excess_of(u, plan, limit)
  local leaving = 0
  for _, seat in ipairs(plan) do
    leaving = leaving + (in_pool(seat, limit.pool) and 1 or 0)
  end
  -- A login that takes over a seat is not rejected, even if the limit has been lowered.
  return limit.reject and not limit.strict and leaving > 0 and 0 or pool_size(u, limit.pool) - leaving - limit.n + 1
end

-- Adds to a plan the seats beyond one limit, up to a batch. If more must go, the plan is
-- partial. Returns a refusal, or false: limit | unordered (run order.lua, and call again)
local function make_room(now, u, plan, limit, terms)
  local batch = 32
  if excess_of(u, plan, limit) <= 0 then
    return false
  elseif lacks_seats(u) then
    if not terms.ordered then
      return 'unordered'
    end
    add_to_order(u, read_seats(u)) -- it was lost again, or the counts are damaged
  end
  local expired = expired_ids(u, now, batch)
  for _, id in ipairs(expired) do -- their logouts still wait in the due set
    local seat = read_seat(u, id)
    if seat then
      write_user(u) -- a full server refuses this, but after a removal it would let the login in
      free_seat(now, u, seat)
    end
  end
  local excess = excess_of(u, plan, limit)
  plan.partial = excess > 0 and #expired >= batch
  if excess <= 0 or plan.partial or limit.reject and excess > 1 then
    return excess > 0 and not plan.partial and 'limit'
  end
  local wanted = math.min(excess, batch)
  for _, id in ipairs(idlest_ids(u, limit.pool, wanted + #plan + terms.ahead)) do
    if wanted > 0 and displace(plan, read_seat(u, id), 'evicted') then
      wanted, plan[id].protected = wanted - 1, limit.reject and not plan[id].unused
    elseif wanted == 0 and not limit.reject then
      plan.upcoming = plan.upcoming .. ' ' .. id
    end
  end
  plan.partial = excess > batch and wanted == 0
  return false
end

-- Reads the conversation of each seat in a plan. Returns a refusal, or nil: limit | old | newer
-- | need ID... (a script touches only the keys that it was given, so call again with these)
local function read_displaced(now, plan, keys)
  local ids = ''
  for _, seat in ipairs(plan) do
    ids = ids .. ' ' .. seat.id
  end
  for _, seat in ipairs(plan) do
    seat.conversation = keys[seat.id] and read_conversation(keys[seat.id], now)
    local state = seat.conversation and seat.conversation.state
    if not state then
      return 'need' .. ids .. plan.upcoming
    elseif state == 'old' or state == 'newer' then
      return state
    elseif state == 'live' and seat.protected then
      return 'limit' -- but under any policy, a record that is lost gives up its seat
    end
  end
end

local function keys_by_id(keys)
  local by_id = {}
  for _, key in ipairs(keys) do
    by_id[id_in(key)] = key
  end
  return by_id
end

-- Returns the plan of a login, or nil and a refusal.
local function plan_login(now, u, terms, keys)
  local plan = {upcoming = '', partial = false}
  displace(plan, read_live_seat(u, read_key_index(u, terms.key), now), 'replaced')
  displace(plan, read_live_seat(u, terms.replaces, now), 'replaced')
  for _, limit in ipairs(terms.limits) do
    local refusal = not plan.partial and make_room(now, u, plan, limit, terms)
    if refusal then
      return nil, refusal
    end
  end
  local refusal = read_displaced(now, plan, keys)
  return not refusal and plan, refusal
end

-- Ends what a plan displaces. What is replaced stays until the login is stored.
local function carry_out(shard, u, plan)
  for _, seat in ipairs(plan) do
    if seat.reason == 'evicted' or not plan.partial then
      end_early(shard, seat.conversation, u, seat.reason)
    end
  end
end

-- Ends a conversation whose successor has its Subject, so it needs no logout. It stays whole for a while.
local function absorb(shard, c, u, keep_for)
  end_conversation(shard, c, u, 'replaced', shard.channel)
  dequeue(shard, shard, {member_of(c, u)})
  redis.call('PEXPIRE', c.key, text(keep_for))
end
