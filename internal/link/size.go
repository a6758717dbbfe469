package link

import (
	"context"
	"hash/maphash"
	"maps"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A pipeline takes as long as all its bytes do, so a call shares one only with
// calls of its own size class. A weight is 1 for the call and 1 for each KiB.
const (
	mediumWeight = 16
	largeWeight  = 256
	sizeClasses  = 3
)

func sizeClass(weight int) int {
	switch {
	case weight <= mediumWeight:
		return 0
	case weight <= largeWeight:
		return 1
	}
	return 2
}

// read weighs cmd by its last reply.
func (n *node) read(ctx context.Context, key Key, cmd redis.Cmder) (now int64, err error) {
	id := replyID(maphash.String(seed, key.Name) + maphash.String(seed, cmd.Name()))
	c := &call{ctx: ctx, cmd: cmd, reply: id, weight: n.link.replies.weight(id)}
	return n.reads[sizeClass(c.weight)].send(c)
}

// write weighs cmd by its arguments.
func (n *node) write(ctx context.Context, cmd redis.Cmder) error {
	c := &call{ctx: ctx, cmd: cmd, weight: 1 + bytesIn(cmd.Args())>>10}
	queue := &n.writes[sizeClass(c.weight)]
	if ctx.Value(urgentKey{}) != nil {
		queue = &n.urgent
	}
	_, err := queue.send(c)
	return err
}

type urgentKey struct{}

// Urgent gives the writes under ctx a queue apart, with a window that stays wide, so
// that other calls neither delay them nor get them refused. It is for small writes
// of a bounded number, whose delay would cause more work than they are.
func Urgent(ctx context.Context) context.Context { return context.WithValue(ctx, urgentKey{}, true) }

// distinctCalls leaves out repeated reads of one hash, whose size is not known
// the first time. copyReplies gives those the reply to the one that was sent.
func distinctCalls(calls []*call) (distinct []*call, copyReplies func()) {
	if len(calls) == 1 || calls[0].reply == 0 {
		return calls, func() {}
	}
	first := make(map[replyID]*redis.MapStringStringCmd, len(calls))
	var repeats [][2]*redis.MapStringStringCmd
	distinct = make([]*call, 0, len(calls))
	for _, c := range calls {
		if cmd, ok := c.cmd.(*redis.MapStringStringCmd); ok && cmd.Name() == "hgetall" {
			if sent := first[c.reply]; sent != nil && sent.Args()[1] == cmd.Args()[1] {
				repeats = append(repeats, [2]*redis.MapStringStringCmd{sent, cmd})
				continue
			}
			first[c.reply] = cmd
		}
		distinct = append(distinct, c)
	}
	return distinct, func() {
		for _, r := range repeats {
			r[1].SetVal(maps.Clone(r[0].Val()))
			r[1].SetErr(r[0].Err())
		}
	}
}

// replyID is a hash of a command's name and key.
type replyID uint64

var seed = maphash.MakeSeed()

// replyWeights remembers the replies that were not small. Each place holds the
// upper half of an ID and a weight; of two that want one place, the later has it.
type replyWeights [8192]atomic.Uint64

func (r *replyWeights) place(id replyID) *atomic.Uint64 { return &r[id%replyID(len(r))] }

func (r *replyWeights) weight(id replyID) int {
	if entry := r.place(id).Load(); entry>>32 == uint64(id>>32) {
		return max(int(uint32(entry)), 1)
	}
	return 1
}

func (r *replyWeights) note(id replyID, cmd redis.Cmder) {
	size := 0
	switch cmd := cmd.(type) {
	case *redis.MapStringStringCmd:
		for field, value := range cmd.Val() {
			size += len(field) + len(value)
		}
	case *redis.SliceCmd:
		size = bytesIn(cmd.Val())
	case *redis.StringCmd:
		size = len(cmd.Val())
	}
	if weight := 1 + size>>10; weight > mediumWeight || cmd.Err() == nil && r.weight(id) > 1 {
		r.place(id).Store(uint64(id>>32<<32) | uint64(weight))
	}
}

func bytesIn(values []any) (size int) {
	for _, v := range values {
		switch v := v.(type) {
		case string:
			size += len(v)
		case *string:
			size += len(*v)
		}
	}
	return size
}
