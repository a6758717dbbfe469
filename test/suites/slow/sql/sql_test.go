//go:build unix

package sql

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	_ "github.com/lib/pq"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// startPostgres runs it as nobody if the test is root's, as it refuses root.
func startPostgres(t *testing.T) *sql.DB {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	bin := filepath.Dir(testenv.Program(t, append(found, "postgres")[0]))
	dir := assert.Must(os.MkdirTemp("", "rollcall-postgres")) // only its owner may enter a t.TempDir
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), append(args, "-D", dir)...)
		if cmd.Dir = dir; os.Getuid() == 0 {
			const nobody = 65534
			assert.OK(t, os.Chown(dir, nobody, nobody))
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		}
		return cmd
	}
	if out, err := command("initdb", "--no-sync", "--username=app", "--auth=trust", "--encoding=UTF8", "--locale=C").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
	address := testenv.FreeAddress(t)
	host, port, _ := net.SplitHostPort(address)
	p := testenv.Start(t, command("postgres", "-h", host, "-p", port, "-k", dir, "-F"))
	t.Cleanup(func() { // a kill would leave its shared memory behind
		_ = syscall.Kill(p.Pid(), syscall.SIGINT)
		_ = p.Wait()
	})
	db := assert.Must(sql.Open("postgres", "postgres://app@"+address+"/postgres?sslmode=disable"))
	t.Cleanup(func() { _ = db.Close() })
	p.Await(t, "PostgreSQL", func() bool { return db.PingContext(t.Context()) == nil })
	return db
}

func TestTheRecipesDeliverAnEntryThoughAFirstAttemptFails(t *testing.T) {
	db, client := startPostgres(t), redistest.Start(t).NewClient(t)
	reg := assert.Must(registry.New(client, registry.Config{OpTimeout: testenv.Patience, Logger: new(testenv.Log).Logger()}))
	assert.Must(db.ExecContext(t.Context(), createTable))

	var posts, inserts atomic.Int64
	collected := make(chan history.Entry, 1)
	collector := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e history.Entry
		if posts.Add(1) == 1 || json.NewDecoder(r.Body).Decode(&e) != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		collected <- e
	}))
	defer collector.Close()
	table, siem := toTable(reg, db), toSIEM(reg, collector.Client(), collector.URL)
	insert, repeated := table.Logout, make(chan error, 1)
	table.Logout = func(ctx context.Context, e registry.Ended) error {
		if err := insert(ctx, e); err != nil || inserts.Add(1) > 1 {
			repeated <- err
			return nil
		}
		return errors.New("the reply was lost")
	}
	assert.OK(t, table.Enrol(t.Context()), siem.Enrol(t.Context()))
	testenv.Background(t, table.Run)
	testenv.Background(t, siem.Run)
	log := assert.Must(startHistory(t.Context(), reg, client))

	const user = "o'neil\x00\xff"
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: user}, registry.WithDevice(registry.Device{UserAgent: "'); --\x00\xff"}))
	assert.OK(t, err, revoke(httptest.NewRequest(http.MethodPost, "/", nil), reg, user))

	const note = "ticket 4711: lost laptop"
	assert.Equal(t, "the collector's note", testenv.Receive(t, "the entry", collected).Cause.Note, note)
	assert.Equal(t, "the history's note", assert.Must(log.User(t.Context(), user))[0].Cause.Note, note)
	assert.OK(t, testenv.Receive(t, "the second insert", repeated))
	var stored []byte
	var e history.Entry
	var rows int
	assert.OK(t, db.QueryRowContext(t.Context(), `SELECT entry, count(*) OVER () FROM ended_conversations WHERE user_id = $1`, []byte(user)).Scan(&stored, &rows), json.Unmarshal(stored, &e))
	assert.Equal(t, "the table has the entry once", rows == 1 && e.ID == c.ID && e.Cause.Note == note, true)
}
