-- Sets and removes attributes, all or none. Each field comes once, and an empty value removes
-- it. With compare, the first field must still hold `expected`. The receipt keeps a second run
-- from undoing a later write. A new visitor keeps the receipts of its first writes in its hash, so
-- that they give way with it.
--
-- Reply: ok, and with the index of visitors NEEDED_SHARE | conflict | too-many | too-big | a refusal of refusal_of_listed

local receipt, key, user_key, visitors = unpack(KEYS)
local _, user_id, max_count, max_bytes, compare, expected = unpack(ARGV, 1, 6)
local first = 7 -- of the fields and values

return run(function(call)
  local c = read_conversation(key, call.now)
  local entry, inner_receipt = visitors and not c.no_hash and read_entry(key), 'r' .. string.sub(receipt, -16)
  if entry and redis.call('HGET', key, inner_receipt) then
    return 'ok 0'
  end
  local refusal = refusal_of_listed(c, user_key, user_id) or compare == 'true' and read_value(key, ARGV[first]) ~= expected and 'conflict'
  if refusal then
    return refusal
  end
  local fields, shrunk, count, bytes, grown = {}, {}, c.count, c.bytes, 0
  for i = first, #ARGV, 2 do
    local before, length = measure(key, ARGV[i])
    local after = add_pieces(fields, ARGV[i], ARGV[i + 1])
    count, bytes = count - (before > 0 and 1 or 0) + (after > 0 and 1 or 0), bytes - length + #ARGV[i + 1]
    shrunk[#shrunk + 1] = after < before and {ARGV[i], after} or nil
    grown = entry and grown + weight(ARGV[i], #ARGV[i + 1]) - weight(ARGV[i], length)
  end
  if count > max_count + 0 or bytes > math.max(max_bytes + 0, c.bytes) then
    return count > max_count + 0 and 'too-many' or 'too-big'
  end

  if #fields == 0 then
    proceed_on_full_server(key)
  end
  if count == c.count and bytes == c.bytes and #fields > 0 then
    redis.call('HSET', key, unpack(fields))
  else
    c.count, c.bytes = math.max(count, 0), math.max(bytes, 0)
    write_header(c, unpack(fields))
  end
  changed(call, c)
  for _, leftover in ipairs(shrunk) do
    delete_pieces(key, unpack(leftover))
  end
  if entry and entry.rank < 3 and redis.call('HLEN', key) < 64 then
    redis.call('HSET', key, inner_receipt, '1')
    call.once, grown = false, grown + weight(inner_receipt, 1)
  end
  return visitors and 'ok ' .. text(entry and list_visitor(visitors, call.now, entry, entry.rank, math.max(entry.bytes + grown, 320)) or 0) or 'ok'
end)
