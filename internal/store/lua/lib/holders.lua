-- What a script does for the instances that have a conversation in their caches. It
-- names them in its reply, and the caller recalls it from them before it returns.

local function report_holders(shard, id, held_until, names, ended)
  shard.ended[#shard.ended + 1] = string.format('held %s %s %d %d ', id, names, held_until - shard.now, ended and 1 or 0)
end

-- Follows any change of a conversation in format 2. Returns its holders, as stored.
local function recall(shard, c)
  local stored = read_holders(c)
  local held_until, names = parse_holders(stored, shard.now)
  if names then
    report_holders(shard, c.id, held_until, names, c.reason)
    return stored
  end
end

-- Comes before a renewal is written. As a rule, caches have let go just when that fell due.
local function recall_renewed(shard, c)
  if not parse_holders(read_holders(c), shard.now) then
    delete_holders(c)
  elseif may_be_kept(c, shard.now) then
    recall(shard, c)
  end
end

-- Follows an end. Another call may not find the conversation now, and must wait for its
-- holders too. So the shard lists them until the recall is over.
local function recall_ended(shard, c, u)
  local stored = recall(shard, c)
  if stored and shard.recalls then
    write_unrecalled(shard.recalls, c, u, stored)
    redis.call('PEXPIRE', shard.recalls, math.min(c.retention, longest_keep()))
  end
end

-- Reports the holders of the user's conversations that are on that list.
local function finish_recalls(shard, u, list)
  for i = 1, #list, 2 do
    local held_until, names, user_id = parse_holders(list[i + 1], shard.now)
    if not names or not is_id(list[i]) then
      redis.call('HDEL', shard.recalls, list[i])
    elseif user_id == u.id then
      report_holders(shard, list[i], held_until, names, true)
    end
  end
end
