-- Finding the conversations that a script works on.

-- Runs a script's body on a live conversation and its user, or refuses with:
-- over REASON | gone | damaged | newer | unlisted
--
-- One that its identity hash no longer lists could not be revoked, so it ends here.
local function run_on_live(identity_key, conversation_key, user_id, body)
  return run(function(shard)
    local c = read_conversation(conversation_key, shard.now)
    local u = read_user(identity_key, user_id, c)
    if c.state ~= 'live' then
      return c.state == 'over' and 'over ' .. c.reason or c.state
    elseif u.flaw == 'newer' then
      return u.flaw
    elseif u.id ~= '' and not c.seat then
      proceed_on_full_server(shard) -- rare
      end_early(shard, c, u, 'evicted') -- rare
      return 'unlisted'
    end
    return body(shard, c, u)
  end)
end

-- Runs a script's body on a user, those of their conversations that are in scope and
-- have not ended, and the verdict, which is newer if some must be left as they are.
-- Or it refuses with: newer | need ID... (call again with the keys of these)
-- | crowded (too many to list here: call again with the key of any)
--
-- Scope 'all' is every live seat, and needs all their keys; 'seated' is those of
-- the keys that hold a seat; 'given' trusts that the keys are the user's.
local function run_on_many(identity_key, recalls, keys, user_id, scope, spared_ids, body)
  return run(function(shard)
    local u = read_user(identity_key, user_id)
    if u.flaw == 'newer' then
      return u.flaw
    elseif scope == 'all' and #keys == 0 and u.count > 1000 then
      return 'crowded'
    end
    local spared, given, needed, missing, selected, verdict = {}, {}, {}, false, {}, 'ok'
    for _, key in ipairs(keys) do
      given[id_in_key(key)] = true
    end
    for id in string.gmatch(spared_ids, '%S+') do
      spared[id] = true
    end
    for _, seat in ipairs(scope == 'all' and read_seats(u) or {}) do
      -- A seat with no readable deadline may still be live.
      if (seat.deadline > shard.now or seat.deadline == 0) and is_id(seat.id) and not spared[seat.id] then
        needed[#needed + 1], missing = seat.id, missing or not given[seat.id]
      end
    end
    if missing then
      return 'need ' .. table.concat(needed, ' ')
    end
    for _, key in ipairs(keys) do
      local c = read_conversation(key, shard.now)
      local wanted = read_seat(u, c.id) or scope == 'given' and c.state == 'live'
      if wanted and c.state == 'newer' then
        verdict = 'newer'
      elseif wanted and c.state ~= 'over' then
        selected[#selected + 1] = c
      end
    end
    shard.recalls = recalls
    verdict = body(shard, u, selected, verdict)
    local unrecalled = (scope ~= 'given' or #selected == 0) and read_unrecalled(recalls)
    if unrecalled and unrecalled[1] then
      finish_recalls(shard, u, unrecalled) -- rare
    end
    return verdict
  end)
end
