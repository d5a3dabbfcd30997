-- Runs once in each interpreter, after our functions are in place, and decides what scripts can see.
--
-- Stock Lua has no read-only tables. A script gets empty views instead, which read through to the real tables, and the
-- functions that ignore metatables know them by `behind`.
local own, behind = ...
local G, error, pairs, setmetatable, tostring, type = _G, error, pairs, setmetatable, tostring, type
local stock_xpcall, loadstring, concat = xpcall, loadstring, table.concat

local function refuse_write()
  error("Attempt to modify a readonly table", 2)
end

local strict = {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
}

local function view_of(real)
  local view = setmetatable({}, { __index = real, __newindex = refuse_write, __metatable = false })
  behind[view] = real
  return view
end

local function pick(from, names)
  local picked = {}
  for _, name in pairs(names) do
    picked[name] = from[name]
  end
  return picked
end

-- An error handler runs with the instruction hook off if the hook raised the error, so a stopped script gets none.
function xpcall(body, handler)
  return stock_xpcall(body, function(problem)
    if not stock_xpcall(own.step, type) then
      return problem
    end
    return handler(problem)
  end)
end

-- The parser must not call back into Lua, so the pieces are joined first.
function load(reader, name)
  local pieces, piece = {}, reader()
  while piece and piece ~= "" do
    pieces[#pieces + 1], piece = piece, reader()
  end
  return loadstring(concat(pieces), name or "=(load)")
end

function string.gmatch(subject, pattern)
  local scan, offset = own.scan, 0
  local function advance(next_offset, ...)
    if next_offset then
      offset = next_offset
      return ...
    end
  end
  return function()
    return advance(scan(subject, pattern, offset))
  end
end
string.gfind = string.gmatch

function redis.breakpoint()
  return false
end

function redis.debug() end

function redis.replicate_commands()
  return true
end

cjson._NAME, cjson._VERSION, cmsgpack._NAME = "cjson", "2.1.0", "cmsgpack"

local constants = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  SERVER_NAME = "redshank", REDIS_VERSION = own.version, REDIS_VERSION_NUM = 0,
}
for part in own.version:gmatch("%d+") do
  constants.REDIS_VERSION_NUM = constants.REDIS_VERSION_NUM * 256 + part
end
local loader = { register_function = own.register_function, log = redis.log }
for name, value in pairs(constants) do
  redis[name], loader[name] = value, value
end
redis.REPL_NONE, redis.REPL_AOF, redis.REPL_SLAVE, redis.REPL_REPLICA, redis.REPL_ALL = 0, 1, 2, 2, 3

local globals = pick(G, {
  "_G", "_VERSION", "assert", "collectgarbage", "error", "gcinfo", "getmetatable", "ipairs", "load", "loadstring",
  "next", "pairs", "pcall", "rawequal", "rawget", "rawset", "select", "setmetatable", "tonumber", "tostring", "type",
  "unpack", "xpcall",
})
local libraries = { "bit", "cjson", "cmsgpack", "coroutine", "math", "os", "redis", "string", "struct", "table" }
for name, library in pairs(pick(G, libraries)) do
  globals[name] = view_of(library)
end
globals.server = globals.redis
getmetatable("").__metatable = view_of({ __index = globals.string })

-- What a library sees while it is being loaded.
local loader_view = view_of(setmetatable(loader, strict))
local loading_globals = { redis = loader_view, server = loader_view }

local metatable = { __index = globals, __newindex = refuse_write, __metatable = view_of({ __index = G }) }
for name in pairs(G) do
  G[name] = nil
end
setmetatable(G, metatable)
behind[G] = globals

local function index(indexed, key)
  return indexed[key]
end

local function less(first, second)
  return first < second
end

local function relay(callee)
  return callee and function(first, second)
    return callee(first, second)
  end or less
end

return setmetatable(globals, strict), setmetatable(loading_globals, strict), metatable, index, relay
