package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/redisurl"
)

type options struct {
	redis, baseline           string
	instances, users, callers int
	groups, flood             int
	duration, idle, rtt       time.Duration
	mix                       mix
	json, scale               bool
}

const usage = `Usage: registry-bench [flags]

Logs users in on one instance, reads and writes on the others, logs some out and
lets the rest expire. It exits with 1 on a wrong answer or a missed logout.
With --flood, it also does so if a user or a returning visitor is harmed.

On a real server it works under a prefix of its own, and removes that afterwards.
It never flushes, and changes no setting.

Flags:
`

func parseFlags(args []string, help io.Writer) (options, error) {
	var o options
	set := flag.NewFlagSet("registry-bench", flag.ContinueOnError)
	set.StringVar(&o.redis, "redis", "", "`URL` of a real server, Sentinel or Cluster (default: embedded miniredis)")
	set.IntVar(&o.instances, "instances", 3, "app instances, each with its own client and listener")
	set.IntVar(&o.groups, "groups", 1, "groups of listeners; every instance runs one of each, and each group must get every logout")
	set.IntVar(&o.users, "users", 0, "users to log in (default 300; with -scale, 1000000)")
	set.IntVar(&o.callers, "callers", 0, "concurrent callers (default 16; with -scale, 64)")
	set.DurationVar(&o.duration, "duration", 0, "how long the mix runs (default 3s); with -scale, the steady expiry (default 20s)")
	set.DurationVar(&o.idle, "idle", 3*time.Second, "idle timeout")
	set.DurationVar(&o.rtt, "rtt", 0, "round-trip time to add to every exchange with Redis, such as 1ms")
	mixText := set.String("mix", "read=80,write=10,update=4,list=2,login=2,logout=1,revoke=1", "weights of the operations")
	set.IntVar(&o.flood, "flood", 0, "visitors to start and abandon, as a crawler does, while the mix runs; they fill up to a quarter of maxmemory")
	set.BoolVar(&o.json, "json", false, "print the result as one JSON object")
	set.BoolVar(&o.scale, "scale", false, "measure how costs grow with -users; needs an otherwise idle -redis, with 1 GB a million users")
	set.StringVar(&o.baseline, "baseline", "", "with -scale, the `URL` of a second server like the first, for a tenth of the users; the two are then measured in turns")
	set.SetOutput(io.Discard)
	if err := set.Parse(args); errors.Is(err, flag.ErrHelp) {
		fmt.Fprint(help, usage)
		set.SetOutput(help)
		set.PrintDefaults()
		fmt.Fprintf(help, "\n%s\n", redisurl.Help)
		return o, err
	} else if err != nil {
		return o, err
	}

	users, callers, duration := 300, 16, 3*time.Second
	if o.scale {
		users, callers, duration = 1_000_000, 64, 20*time.Second
	}
	given := map[string]bool{}
	set.Visit(func(f *flag.Flag) { given[f.Name] = true })
	if !given["users"] {
		o.users = users
	}
	if !given["callers"] {
		o.callers = callers
	}
	if !given["duration"] {
		o.duration = duration
	}

	switch {
	case set.NArg() > 0: // not quoted, as it may be a URL with a password
		return o, errors.New("it takes flags only; a URL goes after --redis")
	case o.instances < 1 || o.users < 1 || o.callers < 1:
		return o, errors.New("--instances, --users and --callers must be at least 1")
	case o.groups < 1 || o.groups > queue.MaxGroups:
		return o, fmt.Errorf("--groups must be from 1 to %d", queue.MaxGroups)
	case o.flood < 0 || o.flood > 0 && o.scale:
		return o, errors.New("--flood must not be negative, and does not go with --scale")
	case o.duration <= 0:
		return o, errors.New("--duration must be positive")
	case o.idle < 100*time.Millisecond:
		return o, errors.New("--idle must be at least 100ms")
	case o.rtt < 0 || o.rtt > 100*time.Millisecond:
		return o, errors.New("--rtt must be from 0 to 100ms")
	case o.scale && o.redis == "":
		return o, errors.New("--scale needs a real server in --redis")
	case o.baseline != "" && (!o.scale || o.baseline == o.redis):
		return o, errors.New("--baseline goes with --scale, and names another server than --redis")
	case o.scale && o.users < 1000:
		return o, errors.New("--scale needs --users of at least 1000")
	}
	var err error
	o.mix, err = parseMix(*mixText)
	return o, err
}

// operation is something that the mix can do to a user.
type operation string

const (
	opLogin  operation = "login"
	opRead   operation = "read"
	opWrite  operation = "write"
	opUpdate operation = "update"
	opList   operation = "list"
	opLogout operation = "logout"
	opRevoke operation = "revoke"
)

var operations = []operation{opLogin, opRead, opWrite, opUpdate, opList, opLogout, opRevoke}

// mix holds each operation as many times as its weight.
type mix []operation

func parseMix(text string) (mix, error) {
	const heaviest = 10_000
	var m mix
	for part := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(part, "=")
		op := operation(strings.TrimSpace(name))
		if !slices.Contains(operations, op) {
			return nil, fmt.Errorf("--mix has the unknown operation %q; the known ones are %v", op, operations)
		}
		weight, err := strconv.Atoi(strings.TrimSpace(number))
		if err != nil || weight < 0 || weight > heaviest {
			return nil, fmt.Errorf("--mix needs a weight from 0 to %d for %s, as in %s=10", heaviest, op, op)
		}
		m = append(m, slices.Repeat(mix{op}, weight)...)
	}
	if len(m) == 0 {
		return nil, errors.New("--mix gives every operation the weight 0")
	}
	return m, nil
}
