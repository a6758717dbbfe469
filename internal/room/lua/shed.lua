-- Removes visitors until their index fits in its share: in each rank, those that would expire first.
-- It removes only those whose keys it was given, and names the next. As at a deadline, they leave no
-- tombstone and no news for the hooks, and so as a rule no receipt. A second run finds that there is room.
--
-- Reply: ok NEEDED_SHARE NEW_REMOVED RETURNING_REMOVED [ID]...

local index_key, given, most = KEYS[7], keys_by_id({unpack(KEYS, 8)}), 64
local share, id_pattern = ARGV[4] + 0, '^' .. ARGV[5] .. string.rep('[%w_%-]', 16)

return run_on_shard(function(shard)
  proceed_on_full_server(KEYS[1])
  local index, removed, wanted, above, settled = read_visitors(index_key), {0, 0, 0}, '', 0, true
  for rank = 3, 1, -1 do -- a rank has its turn once it is settled how much those above it take
    settled = settled and not unlist_expired(index, rank, shard.now, most)
    -- New visitors make some more room than is needed, so that a flood runs this script only now and then.
    local excess = above + index[rank] - share * part_of(rank) + (rank < 3 and math.min(share / 32, 32768) or 0)
    for _, member in ipairs(settled and excess > 0 and ranked(index, rank, 2 ^ 48 - 1, most) or {}) do
      local id = string.match(member, id_pattern)
      if excess > 0 and id and not given[id] then
        wanted = wanted .. ' ' .. id
      elseif excess > 0 then
        removed[rank] = removed[rank] + (id and remove_visitor(shard, given[id]) and 1 or 0)
        unlist(index, rank, member)
      end
      excess = excess - bytes_of(member)
    end
    above, settled = above + index[rank], settled and wanted == '' and (excess <= 0 or index[rank] == 0)
  end
  return string.format('ok %d %d %d%s', save_visitors(index, shard.now), removed[1] + removed[2], removed[3], wanted)
end)
