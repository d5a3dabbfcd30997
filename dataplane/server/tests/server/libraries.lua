-- Calls one of the libraries with seeded random arguments, and returns each call with its outcome.
local state, lines = 1, {}

local function below(limit)
  state = state * 16807 % 2147483647
  return state % limit
end

local function pick(choices)
  return choices[below(#choices) + 1]
end

local function text(pieces, most)
  local joined = ""
  for _ = 1, below(most + 1) do
    joined = joined .. pick(pieces)
  end
  return joined
end

local function show(value)
  if type(value) == "number" then
    return value ~= value and "nan" or string.format("%.17g", value)
  elseif type(value) ~= "table" then
    return type(value) == "function" and "function" or tostring(value)
  end
  local items = {}
  for key, item in pairs(value) do
    items[#items + 1] = show(key) .. "=" .. show(item)
  end
  table.sort(items)
  return "{" .. table.concat(items, ",") .. "}"
end

-- Only the fact of an error is compared, not its words.
local function try(call, ...)
  local outcome = { pcall(call, ...) }
  lines[#lines + 1] = show({ ... }) .. " -> " .. (outcome[1] and show(outcome) or "error")
  return outcome[1] and outcome[2]
end

local function number()
  return pick({ 1, -1 }) * (pick({ 2, 10 }) ^ below(18) - pick({ 0, 1, 0.5, 1 / 3 })) / pick({ 1, 1, 1, 1e9 })
end

local function value(depth)
  local kind = below(depth > 2 and 3 or 5)
  if kind == 0 then
    return number()
  elseif kind == 1 then
    return text({ "a", "/", '"', "\n", "\0", "\200", "\127", ("long"):rep(20) }, 5)
  elseif kind == 2 then
    return below(2) == 0
  elseif kind == 3 then
    return { [pick({ "key", 0, 3, 1.5, 30 })] = value(depth + 1) }
  end
  local array = {}
  for index = 1, pick({ 0, 2, 17 - 5 * depth }) do
    array[index] = value(depth + 1)
  end
  return array
end

local function all_matches(subject, pattern)
  local matches = {}
  for first, second in subject:gmatch(pattern) do
    matches[#matches + 1] = { first, second }
  end
  return matches
end

local subjects = {}

function subjects.patterns()
  local subject = text({ "a", "b", "ab", " ", "1", "(", ")", "]", "-", "A" }, 9)
  local pattern = text({
    "a", "b", ".", "%a", "%D", "%s", "%p", "%", "*", "+", "-", "?", "(", ")", "()", "(.)", "(a*)", "%1", "[", "]", "^", "$",
    "[a-b]", "[^%d]", "[]-]", "%b()", "%f[%w]",
  }, 4)
  try(string.find, subject, pattern, below(14) - 4, below(5) == 0)
  try(string.match, subject, pattern)
  try(all_matches, subject, pattern)
  try(string.gsub, subject, pattern, pick({ "x", "%0%%", "<%1>", "%2", 7, { a = "A", b = false }, string.upper }), pick({ 99, 1 }))
end

function subjects.json()
  try(cjson.decode, try(cjson.encode, value(0)))
  try(cjson.decode, text({
    "[", "]", "{", "}", ":", ",", " ", '"a"', '"', "\\u00e9", "\\ud83d", "\\ude00", "\\n", "1", "-", ".5", "e2", "null", "true",
  }, 5))
end

function subjects.msgpack()
  local packed = try(cmsgpack.pack, value(0), value(2))
  try(cmsgpack.unpack, packed:sub(1, pick({ -1, -1, -2 })))
  try(cmsgpack.unpack_one, packed)
  try(cmsgpack.unpack_limit, packed, below(3))
end

function subjects.struct()
  local format = text({ ">", "<", "!", "!2", "b", "B", "h", "H", "i", "I3", "i8", "l", "f", "d", "x", "c2", "c0", "s", " " }, 5)
  try(struct.size, format)
  try(struct.unpack, format, try(struct.pack, format, number(), number(), number(), number(), number()) or "")
end

function subjects.bit()
  local names = { "tobit", "bnot", "bswap", "band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror", "tohex" }
  try(bit[pick(names)], math.fmod(number(), 2 ^ 50), below(80) - 40)
end

for _ = 1, 1500 do
  subjects[ARGV[1]]()
end
return lines
