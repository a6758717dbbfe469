package registry

import "context"

// Watch returns a context that is cancelled within a second of c's end, on
// whichever instance that happens. It is for WebSockets and streams, and does
// not renew c. Call the cancel function when the connection closes.
//
// [context.Cause] is then an [ErrNotFound] for [EndReason]. While Redis cannot
// be reached, the context lasts until the deadline last known, and then ends
// with [ErrUnavailable].
//
// All watches of a Registry share one subscription. They poll until a test message
// has proved that ends reach it, and are checked again after any gap in it.
func (r *ConversationRegistry) Watch(ctx context.Context, c *Conversation) (context.Context, context.CancelFunc) {
	s, err := c.snapshot()
	if err != nil {
		ctx, cancel := context.WithCancelCause(ctx)
		cancel(err)
		return ctx, func() {}
	}
	if s.actor == nil {
		return r.hub.Watch(ctx, &s.record.Load().Head, s.taken)
	}
	ctx, cancelActor := r.hub.Watch(ctx, s.actor, s.taken)
	ctx, cancel := r.hub.Watch(ctx, &s.record.Load().Head, s.taken)
	return ctx, func() { cancel(); cancelActor() }
}
