package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// A cursor names the last item of a page, and not a position. So items that come or go make no other repeat or go missing.

type conversationPage struct {
	Conversations []conversation `json:"conversations" nullable:"false"`
	Next          string         `json:"next_cursor,omitempty" doc:"The cursor of the next page, unless this is the last."`
	Incomplete    bool           `json:"incomplete,omitempty" doc:"Some could not be read, as under another key ring. The server's log says why."`
}

// newestFirst returns the cursor of an item. Cursors sort as text.
func newestFirst(started time.Time, id registry.ID) string {
	return fmt.Sprintf("%014d%s", 99_999_999_999_999-max(started.UnixMilli(), 0), id)
}

// pageOf sorts the items by their cursors, and returns those that follow one.
func pageOf[T any](items []T, cursorOf func(T) string, after string, limit int) (page []T, next string) {
	type keyed struct {
		cursor string
		item   T
	}
	all := convert(items, func(item T) keyed { return keyed{cursorOf(item), item} })
	all = slices.DeleteFunc(all, func(k keyed) bool { return k.cursor <= after })
	slices.SortFunc(all, func(a, b keyed) int { return strings.Compare(a.cursor, b.cursor) })
	if len(all) > limit {
		all, next = all[:limit], all[limit-1].cursor
	}
	return convert(all, func(k keyed) T { return k.item }), next
}

// isIncomplete takes an error that came beside a list, and returns it unless it is about some records only.
func (a *api) isIncomplete(ctx context.Context, err error) (bool, error) {
	if err == nil || errors.Is(err, registry.ErrUnavailable) || !isUnreadable(err) {
		return false, err
	}
	a.reg.Logger().ErrorContext(ctx, "manage: left a record that cannot be read out of a list", "error", err)
	return true, nil
}
