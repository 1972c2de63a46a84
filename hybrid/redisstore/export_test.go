package redisstore

var (
	ParseRecord      = parseRecord
	ParseScriptReply = parseScriptReply
)
