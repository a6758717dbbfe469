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

-- Reports whether Redis has evicted the index since a member got its labels.
local function lost_labels(index, member, labels)
  return labels ~= '' and not redis.call('ZSCORE', index, string.sub(labels, 1, 16) .. member)
end

-- Returns the entries that list a member's labels. They start at byte 20.
local function label_lists(index, member)
  local start = '=' .. string.sub(member, 1, 18)
  return redis.call('ZRANGE', index, '[' .. start, '(' .. start .. '~', 'BYLEX')
end

local function delete_labels(index, member)
  for _, list in ipairs(label_lists(index, member)) do
    redis.call('ZREM', index, unpack(index_entries(member, string.sub(list, 20))))
  end
end

-- Returns the first of some members, as many as have few enough labels for one script to remove.
local function with_few_labels(index, members)
  local labels = 0
  for i, member in ipairs(redis.call('EXISTS', index) == 1 and members or {}) do
    labels = labels + #(label_lists(index, member)[1] or '') / 16
    if labels >= 256 then
      return {unpack(members, 1, i)}
    end
  end
  return members
end
