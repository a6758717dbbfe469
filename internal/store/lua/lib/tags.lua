-- A shard's tag index: a sorted set with equal scores. It has each tagged member of the due set
-- after each of its labels, which are of 16 bytes. One more entry lists a conversation's labels,
-- as its hash may be gone before they are removed.

local function index_entries(member, labels)
  local entries = {'=' .. string.sub(member, 1, 18) .. labels}
  for i = 1, #labels, 16 do
    entries[#entries + 1] = string.sub(labels, i, i + 15) .. member
  end
  return entries
end

local function write_labels(index, member, labels)
  for _, entry in ipairs(labels ~= '' and index_entries(member, labels) or {}) do
    redis.call('ZADD', index, '0', entry)
  end
end

local function delete_labels(index, member)
  local start = '=' .. string.sub(member, 1, 18)
  for _, list in ipairs(redis.call('ZRANGE', index, '[' .. start, '(' .. start .. '~', 'BYLEX')) do
    redis.call('ZREM', index, unpack(index_entries(member, string.sub(list, #start + 1))))
  end
end
