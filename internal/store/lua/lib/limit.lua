-- Who has to leave so that a login can have a seat. Nothing here ends anything.

local function evict(plan, id, policy)
  plan.leaving[#plan.leaving + 1], plan.leaving[id], plan.protected[id] = id, 'evicted', policy ~= 'evict'
end

-- Adds to a plan the seats beyond the limit of the login's class, up to a batch. Returns
-- nil or a refusal.
local function choose_in_class(shard, u, plan, terms)
  local ids, batch = read_class(u, terms.class), 64
  if #ids < 19 * terms.class_limit then
    return nil
  end
  local staying, listed, takes_over = {}, {}, false
  for _, seat in ipairs(seats_in_class(u, ids)) do
    if seat.deadline > shard.now then
      listed[#listed + 1], takes_over = ' ' .. seat.id, takes_over or plan.leaving[seat.id]
      staying[#staying + 1] = not plan.leaving[seat.id] and seat or nil
    elseif is_exempt(terms.class) then -- choose_evicted, which frees the others, does not run
      plan.expired[#plan.expired + 1] = seat
    end
  end
  plan.class_ids = table.concat(listed)
  local excess, rejects = #staying - terms.class_limit + 1, terms.class_policy == 'reject'
  if excess <= 0 or rejects and takes_over then
    return nil
  elseif rejects and excess > 1 then
    return 'limit'
  end
  table.sort(staying, function(a, b) return a.sequence < b.sequence end)
  for i = 1, math.min(#staying, math.min(excess, batch) + (rejects and 0 or terms.ahead)) do
    if i <= math.min(excess, batch) then
      evict(plan, staying[i].id, terms.class_policy)
    elseif is_id(staying[i].id) then
      plan.upcoming = plan.upcoming .. ' ' .. staying[i].id
    end
  end
  plan.partial = excess > batch
end

-- Adds to a plan the seats beyond the user's limit, up to a batch. Returns nil or a refusal.
local function choose_evicted(shard, u, plan, terms, exempt)
  local leaving, batch = plan.leaving, 64
  local excess = u.count - #leaving - #exempt - terms.limit + 1
  -- One that takes over a seat is not rejected, even if the limit has been lowered.
  if excess <= 0 or terms.policy == 'reject' and #leaving > 0 then
    return nil
  end
  local seats, total, upcoming = idlest_seats(shard, u, math.min(excess, batch) + #leaving + #exempt, terms.order, terms.ahead)
  if not seats then
    return 'crowded'
  end
  local evicted = 0
  excess = excess + total - u.count
  for _, seat in ipairs(seats) do
    if seat.deadline <= shard.now then
      plan.expired[#plan.expired + 1], excess = seat, excess - 1
    elseif excess > 0 and evicted < batch and not leaving[seat.id] and not exempt[seat.id] then
      evict(plan, seat.id, terms.policy)
      excess, evicted = excess - 1, evicted + 1
    end
  end
  plan.partial, plan.upcoming = excess > 0, plan.upcoming .. upcoming
  return terms.policy ~= 'evict' and evicted > (plan.partial and 0 or 1) and 'limit' or nil
end

-- Returns the IDs of the live seats that do not count, as a list and as a set.
local function exempt_seats(shard, u)
  local exempt = {}
  for _, class in ipairs(exempt_classes()) do
    for _, seat in ipairs(seats_in_class(u, read_class(u, class))) do
      if seat.deadline > shard.now then
        exempt[#exempt + 1], exempt[seat.id] = seat.id, true
      end
    end
  end
  return exempt
end

local function given_key(keys, id)
  local wanted = keys[1] and key_with_id(keys[1], id)
  for _, key in ipairs(keys) do
    if key == wanted then
      return key
    end
  end
end

-- Returns a plan: the conversations that a login ends, each with its reason as
-- `fate`, and the seats that have expired. If it is partial, that is not yet enough.
-- Or it returns nil and a refusal: limit | newer | crowded (call again with an order)
-- | need ID... (call again with the keys of these)
local function make_room(shard, u, replaced_ids, terms, keys)
  local leaving, exempt = {}, exempt_seats(shard, u) -- leaving has IDs in order, and the reason by ID
  for _, id in ipairs(replaced_ids) do
    local seat = id ~= '' and not leaving[id] and not exempt[id] and read_seat(u, id)
    if seat and seat.deadline > shard.now then
      leaving[#leaving + 1], leaving[id] = id, 'replaced'
    end
  end
  local plan = {leaving = leaving, ending = {}, expired = {}, protected = {}, upcoming = ''}
  local refusal = terms.class and terms.policy ~= 'single' and choose_in_class(shard, u, plan, terms) or nil
  if not refusal and not plan.partial and not is_exempt(terms.class) then
    refusal = choose_evicted(shard, u, plan, terms, exempt)
  end
  for _, id in ipairs(refusal and {} or leaving) do
    local key = given_key(keys, id)
    local c = key and read_conversation(key, shard.now)
    if not c then
      return nil, 'need ' .. table.concat(leaving, ' ') .. plan.upcoming
    elseif c.state == 'newer' then
      return nil, 'newer'
    elseif plan.protected[id] and c.state == 'live' then
      return nil, 'limit' -- but under any policy, a record that is lost gives up its seat
    elseif leaving[id] == 'evicted' or not plan.partial then
      plan.ending[#plan.ending + 1], c.fate = c, leaving[id]
    end
  end
  return not refusal and plan, refusal
end
