-- Puts some of a user's seats back into an order that Redis has lost. A second run adds them again,
-- as they are then.
--
-- Reply: ok

local _, user_key, order_key = unpack(KEYS)

return run(function()
  local u, seats = read_user(user_key, order_key, ARGV[2]), {}
  for i = 3, has_order(u) and #ARGV or 0 do
    seats[#seats + 1] = read_seat(u, ARGV[i]) or nil
  end
  add_to_order(u, seats)
  return 'ok'
end)
