package serve

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/manage"
	"github.com/rollcall/rollcall/registry"
)

const (
	deliveriesAtOnce = 64       // to each receiver
	maxAnswer        = 64 << 10 // bytes of a receiver's headers, and as many of its body
	maxRetryAfter    = time.Hour
)

// event is the body of a webhook.
type event struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      end       `json:"data"`
}

type end struct {
	*description
	Reason   registry.Reason `json:"reason"`
	Cause    manage.Cause    `json:"cause,omitzero"`
	Last     bool            `json:"last"`
	Pending  bool            `json:"pending"`
	DataLost bool            `json:"data_lost"`
}

// deliverTo returns the logout that succeeds once the receiver has taken the event.
func (s *Server) deliverTo(to receiver) func(context.Context, registry.Ended) error {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxResponseHeaderBytes, transport.MaxIdleConnsPerHost, transport.DisableCompression = maxAnswer, deliveriesAtOnce, true
	return func(ctx context.Context, e registry.Ended) error {
		body, err := json.Marshal(event{"conversation.ended", e.At.UTC(), end{s.describe(ctx, e.Conversation), e.Reason, manage.Cause{By: manage.Text(e.Cause.By), Note: manage.Text(e.Cause.Note)}, e.Last, e.Pending(), e.DataLost}})
		if err != nil {
			return err
		}
		// A conversation ends once, so its ID names the event at every attempt, on any replica.
		if err := to.post(ctx, transport, "msg_"+string(e.ID), body); err != nil {
			return fmt.Errorf("webhook %s: %w", to.name, err)
		}
		return nil
	}
}

// post goes straight to a transport, which follows no redirect. Its errors, unlike a
// client's, do not quote the URL, whose path or query may be a secret.
func (to receiver) post(ctx context.Context, transport http.RoundTripper, id string, body []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, to.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("User-Agent", "rollcall")
	r.Header.Set("Webhook-Id", id)
	r.Header.Set("Webhook-Timestamp", now)
	r.Header.Set("Webhook-Signature", to.sign(id, now, body))
	answer, err := transport.RoundTrip(r)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if wait := retryAfter(answer); wait > 0 {
		return fmt.Errorf("the receiver answered %d with Retry-After: %w", answer.StatusCode, queue.PauseError(wait))
	}
	if answer.StatusCode/100 != 2 {
		return fmt.Errorf("the receiver answered %d; only 2xx counts, and no redirect is followed", answer.StatusCode)
	}
	// The event is delivered. A short and prompt body is read so that the connection can be used again.
	defer time.AfterFunc(100*time.Millisecond, cancel).Stop()
	_, _ = io.CopyN(io.Discard, answer.Body, maxAnswer)
	return nil
}

// retryAfter returns how long a busy receiver asks to be left alone, if that is above zero.
func retryAfter(answer *http.Response) time.Duration {
	if answer.StatusCode != http.StatusTooManyRequests && answer.StatusCode != http.StatusServiceUnavailable {
		return 0
	}
	value := answer.Header.Get("Retry-After")
	if seconds, _ := strconv.ParseFloat(value, 64); seconds > 0 {
		return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(answer.Header.Get("Date")) // the receiver's clock may differ from this one
	if err != nil {
		now = time.Now()
	}
	return min(until.Sub(now), maxRetryAfter)
}

// sign makes one signature of Standard Webhooks with each key, so that the receiver can change keys at any time.
func (to receiver) sign(id, timestamp string, body []byte) string {
	signatures := make([]string, len(to.keys))
	for i, key := range to.keys {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + timestamp + "."))
		mac.Write(body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	return strings.Join(signatures, " ")
}
