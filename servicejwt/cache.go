package servicejwt

import (
	"crypto/sha256"
	"sync"
	"time"
)

// generationBytes is half of what the cache holds.
const generationBytes = 16 << 20

// cache has the latest tokens, by a hash of what they say. When the newer generation is full, the older is dropped.
type cache struct {
	mu           sync.Mutex
	newer, older map[[sha256.Size]byte]*cached
	bytes        int
}

type cached struct {
	expires int64
	// token signs once, for all who wait.
	token func() (string, error)
}

// get returns a token that ends no later than expires, and has at least half of that time left.
func (c *cache) get(statement []byte, now time.Time, expires int64, sign func() (string, error)) (string, error) {
	key := sha256.Sum256(statement)
	c.mu.Lock()
	entry, isNewer := c.newer[key]
	if !isNewer {
		entry = c.older[key]
		const overhead = 1024 // the signature, the header and the map's entry
		if c.bytes += 3*len(statement) + overhead; c.bytes > generationBytes || c.newer == nil {
			c.newer, c.older, c.bytes = map[[sha256.Size]byte]*cached{}, c.newer, 0
		}
	}
	if entry == nil || entry.expires > expires || 2*time.Unix(entry.expires, 0).Sub(now) < time.Unix(expires, 0).Sub(now) {
		entry = &cached{expires, sync.OnceValues(sign)}
	}
	c.newer[key] = entry
	c.mu.Unlock()
	return entry.token()
}
