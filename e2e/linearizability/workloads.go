// A workload is a kind of object, and the requests by which clients use it. Every value that is written is unique.

package main

// A request is the commands for one input of the model.
type request struct {
	input
	commands []command
	// The commands go between MULTI and EXEC.
	transaction bool
}

type workload struct {
	name string
	// read gives the whole object.
	read  func(random dice, key string) request
	write func(random dice, key, value, guess string) request
}

// The channel on which a script announces each value that it gives a counter.
const announcements = "counters"

const (
	announceScript = `local n = redis.call('INCR', KEYS[1]) redis.call('PUBLISH', ARGV[1], KEYS[1] .. ' ' .. n) return n`
	getPairScript  = `return {redis.call('GET', KEYS[1]), redis.call('GET', KEYS[2])}`
	shiftScript    = `local first = redis.call('SET', KEYS[1], ARGV[1], 'GET')
		local second = redis.call('GET', KEYS[2])
		if first then redis.call('SET', KEYS[2], first) end
		return {first, second}`
)

var workloads = []*workload{registers, counters, queues, transactions, scripts}

var registers = &workload{
	name: "register",
	read: readString,
	write: func(random dice, key, value, guess string) request {
		return pick(random,
			single(input{verb: set, value: value}, "SET", key, value),
			single(input{compareAndSet, value, state{first: guess}}, "SET", key, value, "IFEQ", guess))
	},
}

var counters = &workload{
	name: "counter",
	read: readString,
	write: func(random dice, key, _, _ string) request {
		return pick(random,
			single(input{verb: increment}, "INCR", key),
			single(input{verb: increment}, "EVAL", announceScript, "1", key, announcements))
	},
}

var queues = &workload{
	name: "queue",
	read: func(_ dice, key string) request { return single(input{verb: getList}, "LRANGE", key, "0", "-1") },
	write: func(random dice, key, value, _ string) request {
		return pick(random, single(input{verb: push, value: value}, "RPUSH", key, value), single(input{verb: pop}, "LPOP", key))
	},
}

// Clients also use these with WATCH, which takes more than one request.
var transactions = &workload{
	name: "transaction",
	read: func(random dice, key string) request {
		return pick(random, readPair(key), multi(input{verb: getPair}, command{"GET", key}, command{"GET", twin(key)}))
	},
	write: func(_ dice, key, value, _ string) request {
		return multi(input{verb: swapPair, value: value}, command{"SET", key, value, "GET"}, command{"SET", twin(key), value, "GET"})
	},
}

var scripts = &workload{
	name: "script",
	read: func(_ dice, key string) request {
		return single(input{verb: getPair}, "EVAL_RO", getPairScript, "2", key, twin(key))
	},
	write: func(_ dice, key, value, _ string) request {
		return single(input{verb: shiftPair, value: value}, "EVAL", shiftScript, "2", key, twin(key), value)
	},
}

// twin is the second key of a pair.
func twin(key string) string { return key + "-twin" }

func readString(_ dice, key string) request { return single(input{verb: get}, "GET", key) }

func readPair(key string) request { return single(input{verb: getPair}, "MGET", key, twin(key)) }

func writeWatchedPair(key, value string, seen state) request {
	return multi(input{compareAndSetPair, value, seen}, command{"SET", key, value}, command{"SET", twin(key), value})
}

func single(in input, words ...string) request { return request{input: in, commands: []command{words}} }

func multi(in input, commands ...command) request {
	return request{input: in, commands: commands, transaction: true}
}
