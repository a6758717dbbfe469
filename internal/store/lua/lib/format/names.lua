-- IDs, and the keys, members and receipts that have one in them.
--
-- This folder is the stored format, on the Lua side: no other Lua spells a field or
-- a stored value. Package format is its counterpart, and docs/architecture.md
-- describes both. Times are in milliseconds.

-- Takes the ID from the end of a conversation's key.
local function id_in_key(key)
  return string.sub(key, -18)
end

local function is_id(text)
  return #text == 18 and string.find(text, '^[0-9a-f][0-9a-f][%w_%-]+$')
end

local function key_with_id(key, id)
  return string.sub(key, 1, -19) .. id
end

-- A member of the due set is an ID followed by a user ID.
local function member_of(c, u)
  return c.id .. u.id
end

local function user_in_member(member)
  return string.sub(member, 19)
end

local function id_in_member(member)
  return string.sub(member, 1, 18)
end

-- A login's repeats find its conversation in a receipt that starts with the ID.
local function read_repeat(key)
  return id_in_member(redis.call('GET', key) or '')
end
