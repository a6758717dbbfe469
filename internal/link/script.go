package link

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"
)

// Script is a Lua script that returns a string.
type Script struct{ source, sha string }

// NewScript prepares source. It is sent to a server when that asks for it.
func NewScript(source string) *Script {
	return &Script{source: source, sha: redis.NewScript(source).Hash()}
}

// Call is a script with its keys, all of one shard, and its arguments.
type Call struct {
	Script *Script
	Shard  uint8
	Keys   []string
	Args   []string
}

func (c *Call) key() Key { return Key{c.Shard, c.Keys[0]} }

func (c *Call) command(ctx context.Context, verb, script string) *redis.StringCmd {
	args := make([]any, 0, 3+len(c.Keys)+len(c.Args))
	args = append(args, verb, script, len(c.Keys))
	// go-redis writes a *string as its string, and a pointer needs no allocation.
	for i := range c.Keys {
		args = append(args, &c.Keys[i])
	}
	for i := range c.Args {
		args = append(args, &c.Args[i])
	}
	args[3] = c.Keys[0] // which a ClusterClient routes by
	cmd := redis.NewStringCmd(ctx, args...)
	cmd.SetFirstKeyPos(3)
	return cmd
}

// Run runs a script on the master of its shard. c must not change afterwards.
func (l *Link) Run(ctx context.Context, c *Call) (reply string, err error) {
	missing := false
	err = l.retry(ctx, c.key(), func(ctx context.Context, n *node) error {
		verb, script := "evalsha", c.Script.sha
		if missing { // as it is for every call after a restart, so one at a time sends it
			if _, taken := l.loading.LoadOrStore(scriptOn{n, c.Script}, true); !taken {
				defer l.loading.Delete(scriptOn{n, c.Script})
				verb, script = "eval", c.Script.source
			}
		}
		cmd := c.command(ctx, verb, script)
		err := l.write(ctx, n, cmd)
		if err == nil {
			reply = cmd.Val()
		} else if redis.HasErrorPrefix(err, "NOSCRIPT") {
			missing = true
			return errNoScript
		}
		return err
	})
	return reply, err
}

type scriptOn struct {
	node   *node
	script *Script
}

// errNoScript is no Redis error, and so counts as transient.
var errNoScript = errors.New("the server had to be sent the script")
