//go:build unix

package sql

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/history.md, in its order.

func revoke(r *http.Request, reg *registry.Registry, user string) error {
	ctx := registry.WithCause(r.Context(), registry.Cause{Note: "ticket 4711: lost laptop"})
	_, err := reg.Conversations.EndUser(ctx, user)
	return err
}

func startHistory(ctx context.Context, reg *registry.Registry, client redis.UniversalClient) (*history.Log, error) {
	log, err := history.New(reg, client, history.Config{})
	if err != nil {
		return nil, err
	}
	if err := log.Enrol(ctx); err != nil { // from here on, no end is missed
		return nil, err
	}
	go func() { _ = log.Run(ctx) }() // once enrolled, it returns only when ctx ends
	return log, nil
}

const createTable = `CREATE TABLE ended_conversations (
	id      text PRIMARY KEY,
	user_id bytea NOT NULL,
	ended   timestamptz NOT NULL,
	entry   json NOT NULL
)`

func toTable(reg *registry.Registry, db *sql.DB) *expiry.Listener {
	return &expiry.Listener{Registry: reg, Group: "audit-table", Concurrency: 8, Logout: func(ctx context.Context, e registry.Ended) error {
		entry, err := json.Marshal(history.EntryOf(e))
		if err != nil {
			return err
		}
		_, err = db.ExecContext(ctx, `INSERT INTO ended_conversations VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO NOTHING`,
			string(e.ID), []byte(e.Identity.UserID), e.At, string(entry))
		return err
	}}
}

func toSIEM(reg *registry.Registry, client *http.Client, collector string) *expiry.Listener {
	return &expiry.Listener{Registry: reg, Group: "audit-siem", Logout: func(ctx context.Context, e registry.Ended) error {
		entry, err := json.Marshal(history.EntryOf(e))
		if err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, collector, bytes.NewReader(entry))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Type", "application/json")
		res, err := client.Do(req)
		if err != nil {
			return err
		}
		defer res.Body.Close()
		if res.StatusCode/100 != 2 {
			return fmt.Errorf("the collector answered %s", res.Status)
		}
		return nil
	}}
}
