package main

// A row is one workload. It fails, through check, unless it measured what it says.
type row struct {
	name  string
	redis bool // it needs redis-server
	run   func(*lab) []line
}

func rows() []row {
	return []row{
		{"local-shared", false, localShared},
		{"local-immutable", false, localImmutable},
		{"local-tags", true, localTags},
		{"local-copy", false, localCopy},
		{"local-hot-key", false, localHotKey},
		{"redis-128", true, redisManyCallers},
		{"redis-1", true, redisOneCaller},
	}
}
