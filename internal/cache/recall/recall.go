package recall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// errand is what one holder has to give up.
type errand struct {
	holder Holder
	ids    []string
	lapse  time.Time // when the last of those holds ends by itself
}

// Recall returns nil once none of the holders can answer with what it had before the
// call. If ctx ends first, the work goes on for a while, so that a retry finds it done.
func (o *Office) Recall(ctx context.Context, held []Held) error {
	errands := o.dropOwn(held)
	finish := func(ctx context.Context) error {
		err := o.runErrands(ctx, errands)
		if err == nil && slices.ContainsFunc(held, func(h Held) bool { return h.Ended }) {
			go o.strikeOff(context.WithoutCancel(ctx), held)
		}
		return err
	}
	err := finish(ctx)
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		go func() { _ = finish(context.WithoutCancel(ctx)) }() // nobody is left to tell
	}
	return fmt.Errorf("%w (the change is stored, but an instance may still have the older state in its cache)", err)
}

func (o *Office) runErrands(ctx context.Context, errands []*errand) error {
	if len(errands) == 0 {
		return nil
	}
	results := make(chan error, len(errands))
	for _, e := range errands[1:] {
		go func() { results <- o.runErrand(ctx, e) }()
	}
	err := o.runErrand(ctx, errands[0])
	for range errands[1:] {
		err = cmp.Or(err, <-results)
	}
	return err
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

// ask returns nil once the holder has confirmed, or cannot answer before it has read the recall.
func (o *Office) ask(ctx context.Context, e *errand) (confirmed bool, _ error) {
	ticket, confirmation := o.expect()
	defer o.forget(ticket)
	for waited := false; ; waited = true {
		own, err := o.Open(ctx)
		if err != nil {
			return false, o.cutOff(ctx, e.holder)
		}
		id, err := o.post(ctx, e.holder, recallField, string(own.Name)+" "+ticket+" "+strings.Join(e.ids, " "))
		if waited && errors.Is(err, redis.Nil) { // the first recall went with the inbox, and so did the lease
			return false, nil
		} else if err != nil { // it has no inbox, Redis is full, or this user may not write to streams
			return false, o.cutOff(ctx, e.holder)
		}
		select {
		case <-confirmation:
			return true, nil
		case <-time.After(outwait(e.holder)):
		case <-ctx.Done():
			return false, link.Expired(ctx)
		}
		// If it is no longer there, a failover has lost either it or its confirmation.
		if kept, err := o.kept(ctx, e.holder, id); kept || err != nil {
			return false, err
		}
	}
}

// outwait is a little longer than the holder counts on its lease, so that their clocks'
// rates may differ by 5%, and a little shorter than the lease, to leave time for the rest.
func outwait(h Holder) time.Duration { return h.Lease() * 19 / 20 }

// cutOff is for a holder that cannot be asked. Without its inbox, it drops everything.
func (o *Office) cutOff(ctx context.Context, h Holder) error {
	for {
		if reply, err := o.run(ctx, removeScript, h); err != nil || reply == "closed" {
			return err
		}
		if !link.Sleep(ctx, outwait(h)) {
			return link.Expired(ctx)
		}
		// If the stream is there, a failover has undone its removal.
		switch _, err := o.Link.Get(link.Urgent(ctx), o.inboxKey(h)); {
		case err == nil:
			o.markClosed(ctx, h, "nx")
			return nil
		case !errors.Is(err, link.ErrWrongType):
			return err
		}
	}
}

// post returns the ID of the message, or [redis.Nil] if there is no such inbox.
func (o *Office) post(ctx context.Context, to Holder, field, text string) (string, error) {
	return o.Link.Send(link.Urgent(ctx), o.inboxKey(to), o.message(to, field, text)...)
}

// message returns the command that posts one.
func (o *Office) message(to Holder, field, text string) []any {
	return []any{"xadd", o.inboxKey(to).Name, "nomkstream", "*", field, text}
}

func (o *Office) kept(ctx context.Context, by Holder, id string) (bool, error) {
	key := o.inboxKey(by)
	cmd, _, err := link.Read(ctx, o.Link, key, func() *redis.XMessageSliceCmd {
		return redis.NewXMessageSliceCmd(ctx, "xrange", key.Name, id, id)
	})
	if errors.Is(err, link.ErrWrongType) { // it has been closed meanwhile
		return false, nil
	}
	return err == nil && len(cmd.Val()) > 0, err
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
