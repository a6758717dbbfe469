package behaviour

import (
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
)

// This file runs the tests of the other promises with near caches; see the package's comment.

const cacheVariable = "ROLLCALL_TEST_CACHE"

// cacheMode is "all", "some" or "".
var cacheMode = os.Getenv(cacheVariable)

// warmedLogins bounds the extra reads in a test with many logins.
const warmedLogins = 32

// caches is what a world knows of its instances' caches.
type caches struct {
	mu     sync.Mutex
	made   uint32
	probes []*cachetest.Probe
	// warmed have a cache, and a client that the test neither breaks nor spies on.
	warmed []*cachetest.Probe
	tokens []registry.Token
	// keepsake keeps those caches in use.
	keepsake registry.Token
}

// nextCacheBytes gives every instance a cache, or every other one. Whether that starts with
// the first differs between tests, and between the backends of one.
func (w *world) nextCacheBytes() int64 {
	w.caches.mu.Lock()
	defer w.caches.mu.Unlock()
	w.caches.made++
	if cacheMode == "all" || cacheMode == "some" && (crc32.ChecksumIEEE([]byte(w.Name()))+w.caches.made)%2 == 0 {
		return cachetest.Bytes
	}
	return 0
}

func (w *world) probe(reg *registry.Registry) *cachetest.Probe {
	if cacheMode == "" {
		return nil
	}
	p := cachetest.Attach(reg)
	w.caches.mu.Lock()
	defer w.caches.mu.Unlock()
	w.caches.probes = append(w.caches.probes, p)
	return p
}

// keepWarm has an instance hold the logins so far, and those to come.
func (w *world) keepWarm(p *cachetest.Probe) {
	w.caches.mu.Lock()
	w.caches.warmed = append(w.caches.warmed, p)
	tokens := slices.Clone(w.caches.tokens)
	w.caches.mu.Unlock()
	for _, token := range tokens {
		_, _ = p.Warm(w.ctx, token) // it may have ended, or be another prefix's
	}
}

// warm has the caches take a conversation, or take it again after a change.
func (w *world) warm(token registry.Token) {
	w.caches.mu.Lock()
	if len(w.caches.tokens) < warmedLogins && !slices.Contains(w.caches.tokens, token) {
		w.caches.tokens = append(w.caches.tokens, token)
	}
	warmed, chosen := slices.Clone(w.caches.warmed), slices.Contains(w.caches.tokens, token)
	w.caches.mu.Unlock()
	for _, p := range warmed {
		if chosen {
			_, _ = p.Warm(w.ctx, token)
		}
	}
}

// cacheSubscriptions returns how many caches subscribe to the ends. Each does while it is in
// use, so this uses them all.
func (w *world) cacheSubscriptions() int64 {
	w.Helper()
	if len(w.caches.warmed) > 0 && w.caches.keepsake == "" {
		w.caches.keepsake = w.instanceWith(w.client(), registry.Config{}).visit().token
	}
	for _, p := range w.caches.warmed {
		p.Hold(w, w.caches.keepsake)
	}
	return int64(len(w.caches.warmed))
}

// cacheUse sums up the tests that had instances in the mode. The hits are those of a test's own reads.
var cacheUse struct{ tests, withHits, withRecalls, hits, recalls atomic.Int64 }

func (w *world) tallyCaches() {
	var hits, recalls int64
	for _, p := range w.caches.probes {
		hits, recalls = hits+p.Hits.Load(), recalls+p.Recalls()
	}
	cacheUse.tests.Add(min(int64(len(w.caches.probes)), 1))
	cacheUse.withHits.Add(min(hits, 1))
	cacheUse.withRecalls.Add(min(recalls, 1))
	cacheUse.hits.Add(hits)
	cacheUse.recalls.Add(recalls)
}

// cachesWereUsed judges a run of the whole suite, and passes any other.
func cachesWereUsed() bool {
	if cacheMode == "" {
		return true
	}
	tests, withHits, withRecalls := cacheUse.tests.Load(), cacheUse.withHits.Load(), cacheUse.withRecalls.Load()
	fmt.Printf("%s=%s: of %d tests, %d had %d hits, and %d had %d recalls\n",
		cacheVariable, cacheMode, tests, withHits, cacheUse.hits.Load(), withRecalls, cacheUse.recalls.Load())
	if flag.Lookup("test.run").Value.String() == "" && min(withHits, withRecalls) <= tests/10 {
		fmt.Println("FAIL: that is too few to show anything about the cache")
		return false
	}
	return true
}
