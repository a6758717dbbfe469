package record

import (
	"strconv"
	"strings"
	"unicode"

	"github.com/rollcall/rollcall/internal/link"
)

// DefaultPrefix starts the keys of an app that names no prefix.
const DefaultPrefix = "rollcall"

// tags holds three characters for each shard. The tag of shard n falls in the
// middle of slots 64n to 64n+63, so any even split of the slots is an even
// split of the shards.
const tags = "" +
	"e8aiy8aiotg62uocsvcj9gfpdnhhk9hrvuu73gnbawbx8ftqmq1a0hid7eaforgcw6cnygb0lc0hoyhv6dsgwknbe7b8pfp1" +
	"apdmu5eebhescs2ovcgf4kceyimlg4dwchr2ba3fmzft5jqdi94exmtc2amkcwr2qkgbtze5qd5djluq3hvrbes3cjfpub84" +
	"emkpc2axmm942dmcbtzp3gwrlvrqq3hctud5f84bpu7cjfes8jcaebiu5epdocecf4kvcgs2lr2qushg4dbenqdbt5bmzfa3" +
	"aafmd7e0hiq1cb0gnygw6krgqqwlv6dfahc0bp1f8pfe7sknpg6eiomy8a8acfpgj9gsvzt7qu7lrvlk9hgpbtqfx8faw7gn" +
	"ow7crfkb1onxe9qaq0iaged6ne6sbwjp0fuadoxyh9hsfdv7gzort6coioj8ey9aupxg7minfhnsf7jtpnx9dk8hniyu6drw" +
	"rp2owsve4ckmaqte95edrxc3sb3fljn85bylhjm1eldvsyq2cvbos3gcdkf5au4mpe0jbiecbdcna2fqejt45melbddr3hwb" +
	"of5ccdks3gvbmec4jbipeeu4nt4bqeja2fdclwb5xchbddg5gkmre4kwsvp20bkadra95eqtfylj85bljwb31pjqtcyd4dcu" +
	"kj8goivt6czoiin0foeupay9jx9ntpwf7bhnqpg1tndgq5ahknxob1grfkw7ad6mageq0a9qbuanp0wbwje6y97lsfdc1qmh"

// ValidPrefix reports whether prefix has no brace, space or control character.
func ValidPrefix(prefix string) bool {
	return !strings.ContainsFunc(prefix, func(r rune) bool { return r == '{' || r == '}' || r == ' ' || unicode.IsControl(r) })
}

// Kind is what a key holds. One that ends in a colon is followed by a name.
type Kind string

// The kinds of key. Groups, Sweeper, Stats and Tally are in shard 0 only.
const (
	Conversation Kind = "c:"
	User         Kind = "u:"
	Order        Kind = "o:"
	Pointer      Kind = "k:"
	Allowance    Kind = "e:"
	Receipt      Kind = "r:"
	Due          Kind = "due"
	Queue        Kind = "queue"
	GroupDue     Kind = "due:"
	GroupQueue   Kind = "queue:"
	Groups       Kind = "groups"
	GroupSweeper Kind = "sweep:"
	Inbox        Kind = "in:"
	InboxLease   Kind = "in:lease:"
	Recalls      Kind = "recalls"
	Revocations  Kind = "revocations"
	Alarm        Kind = "alarm"
	TagIndex     Kind = "tags"
	Visitors     Kind = "visitors"
	Sweeper      Kind = "sweep"
	Stats        Kind = "stats"
	Tally        Kind = "tally:"
	Extra        Kind = "x:"
)

// Keys names the keys and channels under one prefix.
type Keys struct {
	// Ends is where ends by a call are published, and Expiries those by a
	// deadline. Channels ignore the database number, so the names carry it.
	Ends, Expiries string
	// Wakeups is where listeners hear of each other, and of logouts that are due sooner than they knew.
	// Scripts that get Ends make this name from it.
	Wakeups string
	// Changes is where scripts publish the ID of a cached conversation that they change. They
	// make the name from a key, so all databases share it.
	Changes string

	prefix, db string
	shards     [Shards]string
}

// NewKeys returns the names under a valid prefix, in one database.
func NewKeys(prefix string, db int) *Keys {
	ends := prefix + ":ends@" + strconv.Itoa(db)
	k := &Keys{Ends: ends, Expiries: ends + ":expired", Wakeups: ends + ":due", Changes: prefix + ":ends@cached", prefix: prefix, db: strconv.Itoa(db)}
	for shard := range Shards {
		k.shards[shard] = prefix + ":{" + tags[3*shard:3*shard+3] + "}:"
	}
	return k
}

// Of returns a key of a shard.
func (k *Keys) Of(shard uint8, kind Kind, name string) link.Key {
	return link.Key{Shard: shard, Name: k.shards[shard] + string(kind) + name}
}

// Conversation returns the key of a conversation's hash.
func (k *Keys) Conversation(id ID) link.Key { return k.Of(id.Shard(), Conversation, string(id)) }

// Pointer returns the key that leads from a caller's key to its conversation.
func (k *Keys) Pointer(d Digest) link.Key { return k.Of(ShardOf(string(d)), Pointer, string(d)) }

// Name returns what follows the kind in a key, and whether the key is of that kind.
func (k *Keys) Name(key link.Key, kind Kind) (string, bool) {
	return strings.CutPrefix(key.Name, k.shards[key.Shard]+string(kind))
}

// Pattern matches the keys of one kind in every shard. In such a key, the name
// begins at nameOffset.
func (k *Keys) Pattern(kind Kind) (glob string, nameOffset int) {
	escape := strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)
	return escape.Replace(k.prefix) + ":{???}:" + string(kind) + "*", len(k.shards[0]) + len(kind)
}

// AlarmChannel is where Redis announces that the shard's alarm has expired.
func (k *Keys) AlarmChannel(shard uint8) string {
	return "__keyspace@" + k.db + "__:" + k.Of(shard, Alarm, "").Name
}
