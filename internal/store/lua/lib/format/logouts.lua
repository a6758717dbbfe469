-- The entries of a queue and of the roster, and the news of an end.

-- A logout is an entry of the queue. Its fence is false while nobody has claimed it.
local function format_logout(e)
  return string.format('%s %d %d %d %d %s', e.reason, e.at, e.last, e.give_up, e.attempts, e.fence or '-')
end

-- Returns nil for anything that format_logout did not write.
local function parse_logout(stored)
  local reason, at, last, give_up, attempts, fence = string.match(stored or '', '^(%l+) (%d+) ([01]) (%d+) (%d+) (%S+)$')
  return reason and math.max(at + 0, attempts + 1) < 2 ^ 48 and {
    reason = reason, at = at + 0, last = last + 0, give_up = give_up + 0, attempts = attempts + 0, fence = fence ~= '-' and fence,
  } or nil
end

local function is_claimed_by(stored, fence)
  return stored and string.sub(stored, -#fence) == fence
end

-- A mark before the fence says that the holder's handler is stuck.
local function stuck_fence(fence)
  return '!' .. fence
end

local function is_stuck(logout)
  return logout.fence and string.sub(logout.fence, 1, 1) == '!'
end

-- A retry's score ends in a half, so that a listener can pass over it unread.
local function score_of(logout, due_at)
  return logout.attempts > 0 and due_at - 0.5 or due_at
end

-- miniredis writes a round score as 2e+12, which its own tonumber rejects.
local function parse_score(text)
  return text and math.max(tonumber(text) or tonumber((string.gsub(text, 'e', '.0e'))) or 0, 0)
end

local function is_group(name)
  return #name <= 64 and string.find(name, '^[a-z0-9._%-]+$')
end

-- An enrolment is a group's entry on the roster.
local function format_enrolment(e)
  return string.format('%d %d %d %d', e.since, e.seen, e.lapse, e.retention)
end

local function parse_enrolment(stored)
  local since, seen, lapse, retention = string.match(stored, '^(%d+) (%d+) (%d+) (%d+)$')
  return since and math.max(since + 0, seen + 0, lapse + 0, retention + 0) < 2 ^ 48
    and {since = since + 0, seen = seen + 0, lapse = lapse + 0, retention = retention + 0} or nil
end

-- The news is only a hint, so PUBLISH may be denied.
local function publish_end(channels, c, u)
  for channel in string.gmatch(channels, '%S+') do
    redis.pcall('PUBLISH', channel, c.id .. ' ' .. c.reason .. ' ' .. u.id)
  end
end
