// Package doctor examines a Redis deployment for the rollcall command. It
// changes no setting and no record, and a check that it could not make is
// reported as that, never as passed.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rollcall/rollcall/redisurl"
)

// Status is the verdict of one check.
type Status string

// The verdicts.
const (
	OK      Status = "ok"
	Warn    Status = "warn"    // it works, more slowly or less safely than it could
	Fail    Status = "fail"    // something does not work, or data has been lost
	Unknown Status = "unknown" // it could not be checked
)

// Finding is the result of one check. Its text may quote a server.
type Finding struct {
	// Node is empty for a finding about the whole deployment.
	Node string `json:"node,omitempty"`
	Role string `json:"role,omitempty"`
	// Group is set for a finding about a group of listeners, unless the default one is alone.
	Group  string `json:"group,omitempty"`
	Check  string `json:"check"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	// Mend is given with every status but OK.
	Mend string `json:"mend,omitempty"`
}

// Config says what to examine.
type Config struct {
	URL, Prefix string
	// Timeout is how long one answer may take.
	Timeout time.Duration
}

// Examine checks every node that it can find, and then the room and the logouts. It fails
// only on a bad Config.
func Examine(ctx context.Context, cfg Config) ([]Finding, error) {
	client, err := redisurl.Open(cfg.URL)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	d := newDeployment(cfg, client)
	defer d.close()

	var logouts logoutReport
	var room report
	var wg sync.WaitGroup
	wg.Go(func() { logouts.checkLogouts(ctx, cfg) })
	wg.Go(func() { room.checkRoom(ctx, cfg) })
	d.discover(ctx)
	for _, n := range d.nodes {
		wg.Go(func() { n.examine(ctx) })
	}
	wg.Wait()

	var findings []Finding
	for _, n := range d.nodes {
		for _, f := range n.findings {
			f.Node, f.Role = n.addr, n.role
			findings = append(findings, f)
			if f.Check == "memory" && f.Status == Fail {
				logouts.serverIsFull()
			}
		}
	}
	return slices.Concat(findings, d.findings, room.findings, logouts.findings), ctx.Err()
}

type report struct{ findings []Finding }

func (r *report) add(check string, status Status, mend, format string, args ...any) {
	r.findings = append(r.findings, Finding{Check: check, Status: status, Detail: fmt.Sprintf(format, args...), Mend: mend})
}

func (r *report) ok(check, format string, args ...any) { r.add(check, OK, "", format, args...) }

// unknown records that command gave no answer to go by.
func (r *report) unknown(check, command string, err error, mend string) {
	switch {
	case err == nil:
		r.add(check, Unknown, mend, "could not check: %s does not say", command)
	case refused(err):
		r.add(check, Unknown, mend, "could not check: %s is denied", command)
	default:
		r.add(check, Unknown, mend, "could not check: %s: %s", command, cause(err))
	}
}
