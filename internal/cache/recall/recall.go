package recall

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// errand is what one holder has to give up.
type errand struct {
	holder Holder
	ids    []string
	lapse  time.Time // when the last of those holds ends by itself
}

// Recall returns nil once none of the holders can answer with what it had before the call.
func (o *Office) Recall(ctx context.Context, held []Held) (err error) {
	errands := o.dropOwn(held)
	results := make(chan error, len(errands))
	for _, e := range errands {
		go func() { results <- o.runErrand(ctx, e) }()
	}
	for range errands {
		err = cmp.Or(err, <-results)
	}
	if err != nil {
		return fmt.Errorf("%w (the change is stored, but an instance may still have the older state in its cache)", err)
	}
	if slices.ContainsFunc(held, func(h Held) bool { return h.Ended }) {
		go o.strikeOff(context.WithoutCancel(ctx), held)
	}
	return nil
}

// dropOwn does this instance's part, and returns that of the others.
func (o *Office) dropOwn(held []Held) (errands []*errand) {
	own := o.Inbox()
	for _, h := range held {
		o.Memory.Drop(h.ID)
		for _, holder := range h.Holders {
			if own != nil && holder == own.Name {
				continue
			}
			i := slices.IndexFunc(errands, func(e *errand) bool { return e.holder == holder })
			if i < 0 {
				i, errands = len(errands), append(errands, &errand{holder: holder})
			}
			errands[i].ids = append(errands[i].ids, string(h.ID))
			if lapse := time.Now().Add(h.Left); lapse.After(errands[i].lapse) {
				errands[i].lapse = lapse
			}
		}
	}
	return errands
}

// strikeOff spares the listener and later calls the recall of conversations that have ended.
// If it fails, their holds lapse.
func (o *Office) strikeOff(ctx context.Context, held []Held) {
	for _, h := range held {
		conversation, list := o.Keys.Conversation(h.ID), o.Keys.Of(h.ID.Shard(), record.Recalls, "")
		if h.Ended && (o.Link.Write(ctx, conversation, "hdel", conversation.Name, record.HoldersField) != nil ||
			o.Link.Write(ctx, list, "hdel", list.Name, string(h.ID)) != nil) {
			return
		}
	}
}

func (o *Office) runErrand(ctx context.Context, e *errand) error {
	began := time.Now()
	// Two leases at most, and the calls between.
	bounded, cancel := context.WithTimeout(ctx, o.OpTimeout+2*e.holder.Lease())
	defer cancel()
	// The end of the holds is no deadline, as the link would refuse a call shortly before it.
	defer time.AfterFunc(time.Until(e.lapse), cancel).Stop()
	confirmed, err := o.ask(bounded, e)
	if err != nil && time.Now().Before(e.lapse) {
		return err
	}
	o.Recalled(ctx, confirmed, time.Since(began))
	return nil
}

// ask returns nil once the holder has confirmed, or its lease is over. A holder that cannot be
// asked loses its inbox, and with that all that it has cached. So does a silent one whose master
// has changed, as the failover may have lost the recall.
func (o *Office) ask(ctx context.Context, e *errand) (confirmed bool, _ error) {
	ticket, confirmation := o.expect()
	defer o.forget(ticket)
	var message []string
	if own, err := o.Open(ctx); err == nil { // or no confirmation could arrive
		message = []string{recallField, string(own.Name) + " " + ticket + " " + strings.Join(e.ids, " ")}
	}
	for postedIn := ""; ; message = nil {
		left, history, err := o.post(ctx, e.holder, postedIn, message...)
		if err != nil || left == 0 {
			return false, err
		}
		postedIn = history
		select {
		case <-confirmation:
			return true, nil
		case <-time.After(left):
		case <-ctx.Done():
			return false, link.Expired(ctx)
		}
	}
}

// post runs post.lua. A message is a field and its text.
func (o *Office) post(ctx context.Context, to Holder, postedIn string, message ...string) (left time.Duration, history string, _ error) {
	inbox, lease := o.keyOf(to, record.Inbox), o.keyOf(to, record.InboxLease)
	args := append([]string{millis(to.term()), millis(o.leaseTTL()), postedIn}, message...)
	reply, err := o.Link.Run(link.Urgent(ctx), &link.Call{Script: postScript, Shard: inbox.Shard, Keys: []string{inbox.Name, lease.Name}, Args: args})
	w := record.Split(reply)
	return record.Duration(w.Number()), w.Next(), err
}

func (o *Office) expect() (ticket string, confirmation chan struct{}) {
	ticket, confirmation = record.Random(), make(chan struct{})
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting[ticket] = confirmation
	return ticket, confirmation
}

func (o *Office) forget(ticket string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.waiting, ticket)
}

func (o *Office) awaitsAny() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.waiting) > 0
}

func (o *Office) confirmed(tickets string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for ticket := range strings.FieldsSeq(tickets) {
		if confirmation, ok := o.waiting[ticket]; ok {
			close(confirmation)
			delete(o.waiting, ticket)
		}
	}
}
