-- A value is stored in pieces of 64 bytes, so that Redis keeps its hash compact. Each piece but
-- the first is in a field that starts with its number. record.Value joins them in Go.

local function piece_field(field, i)
  return i == 0 and field or i .. field
end

-- Appends a value to a list of fields and values, and returns the number of its pieces.
-- It stays whole if the hash could not be compact anyway.
local function add_pieces(list, field, value)
  local size, count = (#value > 1024 or #list >= 256) and #value + 1 or 64, 0
  for from = 1, #value, size do
    list[#list + 1] = piece_field(field, count)
    list[#list + 1], count = #value <= size and value or string.sub(value, from, from + 63), count + 1
  end
  return count
end

-- Returns the number of a stored value's pieces, and its length.
local function measure(key, field)
  local count, length = 0, 0
  repeat
    local size = redis.call('HSTRLEN', key, piece_field(field, count))
    count, length = count + math.min(size, 1), length + size
  until size ~= 64
  return count, length
end

local function read_value(key, field)
  local value, i = '', 0
  repeat
    local piece = redis.call('HGET', key, piece_field(field, i)) or ''
    value, i = value .. piece, i + 1
  until #piece ~= 64
  return value
end

-- Removes the pieces that a longer value has left.
local function delete_pieces(key, field, from)
  while redis.call('HDEL', key, piece_field(field, from)) == 1 do
    from = from + 1
  end
end

-- Replaces one value. An empty one is removed.
local function write_value(key, field, value)
  local list = {}
  local count = add_pieces(list, field, value)
  if count > 0 then
    redis.call('HSET', key, unpack(list))
  end
  delete_pieces(key, field, count)
end
