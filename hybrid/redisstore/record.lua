-- Runs one op on the record at KEYS[1]. See docs/stores.md for its bytes.
--
-- ARGV: op, TTL (ms), nonce, version (8 bytes), holder (8 bytes), lease (us),
-- channel, notice, value.
-- Reply: flags (1 byte: 1 applied, 2 foreign), a duration in us (8 bytes), then
-- the record, if any.
--
-- Versions and holders stay strings, since a Lua number holds only 53 bits.
local key, op, ttl = KEYS[1], ARGV[1], tonumber(ARGV[2])
local MAGIC, ZERO = '\137LGR', '\0\0\0\0\0\0\0\0'
local EMPTY, FILLED, REMOVED = 1, 2, 3
local floor = math.floor

local function pack4(n)
  return string.char(floor(n / 16777216) % 256, floor(n / 65536) % 256, floor(n / 256) % 256, n % 256)
end
local function pack8(n)
  return pack4(floor(n / 4294967296)) .. pack4(n % 4294967296)
end
local function unpack8(s)
  local n = 0
  for i = 1, 8 do n = n * 256 + string.byte(s, i) end
  return n
end
local function failed(result, code)
  return type(result) == 'table' and result.err and string.find(result.err, code, 1, true)
end

-- Here the key only picks a node. Redis words a script's refusals differently in
-- each release, so they get the code that a plain command's would have.
if op == 'publish' then
  local result = redis.pcall('PUBLISH', ARGV[7], ARGV[8])
  if failed(result, '') then return redis.error_reply('NOPERM ' .. result.err) end
  return '\0' .. ZERO
end

-- One byte past the header tells whether a value follows.
local head = redis.pcall('GETRANGE', key, '0', '56')
local wrongType = failed(head, 'WRONGTYPE')
if wrongType then head = '' elseif type(head) ~= 'string' then return head end

if op == 'plain' then
  local value = not wrongType and string.sub(head, 1, 4) ~= MAGIC and redis.call('GET', key)
  if not value then return '\0' .. ZERO end
  local left = redis.call('PTTL', key)
  return '\1' .. pack8(left < 0 and 0 or math.max(left * 1000, 1)) .. value
end

local time = redis.call('TIME')
local now = tonumber(time[1]) * 1000000 + tonumber(time[2])

local state = string.byte(head, 6)
local version, generation = string.sub(head, 9, 16), string.sub(head, 17, 24)
local changed, holder, leaseEnd = string.sub(head, 25, 32), string.sub(head, 33, 40), string.sub(head, 41, 48)
local expiredAfter = string.sub(head, 49, 56)
local exists = #head >= 56 and string.sub(head, 1, 5) == MAGIC .. '\1' and state >= EMPTY and state <= REMOVED
  and (state == FILLED) == (#head > 56) and version ~= ZERO and generation ~= ZERO

local function header()
  return MAGIC .. string.char(1, state, 0, 0) .. version .. generation .. changed .. holder .. leaseEnd .. expiredAfter
end
-- The server's time is in the version, so that a delayed copy of an op, nonce
-- and all, cannot give a version back to a record that was lost in between.
local function advance()
  local hash = redis.sha1hex(ARGV[3] .. pack8(now) .. version)
  version = pack4(tonumber(string.sub(hash, 1, 8), 16)) .. pack4(tonumber(string.sub(hash, 9, 15), 16) * 2 + 1)
  changed, holder, leaseEnd, expiredAfter = pack8(now), ZERO, ZERO, ZERO
end
local function create()
  advance()
  state, generation = EMPTY, version
end
local function extend()
  if redis.call('PTTL', key) < ttl then redis.call('PEXPIRE', key, ARGV[2]) end
end
-- A forbidden channel must not fail a change that has been made.
local function publish()
  if ARGV[8] ~= '' then redis.pcall('PUBLISH', ARGV[7], ARGV[8]) end
end
local function reply(applied, value, foreign)
  if not exists then return '\0' .. ZERO end
  local age = math.max(now - unpack8(changed) - 1, 0)
  return string.char((applied and 1 or 0) + (foreign and 2 or 0)) .. pack8(age) .. header() .. (value or '')
end

if op == 'inspect' then
  return reply(false, exists and redis.call('GETRANGE', key, '56', '-1'))

elseif op == 'keep' or op == 'lease' then
  local leasing, foreign = op == 'lease', not exists and redis.call('EXISTS', key) == 1
  if leasing then
    local seen = ARGV[4]
    local same = exists and version == seen or seen == ZERO and (not exists or state == EMPTY)
    if not same then return reply(false) end
  end
  if exists then
    extend()
    if not leasing or holder ~= ARGV[5] and now < unpack8(leaseEnd) then return reply(false) end
  else
    create()
  end
  if leasing then holder, leaseEnd = ARGV[5], pack8(now + tonumber(ARGV[6])) end
  if exists then
    redis.call('SETRANGE', key, '32', holder .. leaseEnd)
  else
    redis.call('SET', key, header(), 'PX', ARGV[2])
    exists = true
  end
  return reply(leasing, nil, foreign)

elseif op == 'release' then
  if exists and holder == ARGV[5] then
    holder, leaseEnd = ZERO, ZERO
    redis.call('SETRANGE', key, '32', holder .. leaseEnd)
  end
  return reply(false)

elseif op == 'put' then
  local value = ARGV[9]
  if not exists then return reply(false) end
  -- The put landed, its reply was lost, and this is the retry.
  if state == FILLED and version == generation and redis.call('STRLEN', key) == 56 + #value
    and redis.call('GETRANGE', key, '56', '-1') == value then
    return reply(true)
  end
  if version ~= ARGV[4] then return reply(false) end
  create()
  state = value == '' and REMOVED or FILLED
  redis.call('SET', key, header() .. value, 'PX', ARGV[2])
  publish()
  return reply(true)
end

-- What is left is 'remove' and 'expire'.
local life = exists and math.max(redis.call('PTTL', key), ttl) or ttl
local delete
if life > 0 then
  if not exists then create() end
  local stood = unpack8(expiredAfter) + math.max(now - unpack8(changed), 0)
  advance()
  if op == 'remove' then state, generation = REMOVED, version else expiredAfter = pack8(stood) end
  local result
  if exists and op == 'expire' then
    result = redis.pcall('SETRANGE', key, '8', string.sub(header(), 9))
    if type(result) == 'number' then extend() end
  else
    result = redis.pcall('SET', key, header(), 'PX', string.format('%.0f', life))
  end
  delete = failed(result, 'OOM ')
  if not delete and failed(result, '') then return result end
else
  -- A record of a later format must go too. Deleting a key that is absent fails
  -- on a replica, where absence proves nothing.
  delete = string.sub(head, 1, 4) == MAGIC or redis.call('EXISTS', key) == 0
end
if delete then redis.call('DEL', key) end
exists = life > 0 and not delete
publish()
return reply(false)
