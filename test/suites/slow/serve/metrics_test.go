//go:build unix

package serve

import (
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestPrometheusReadsTheMetricsThatTheDocsName(t *testing.T) {
	t.Parallel()
	const prefix = `sh"o\p`
	redis := redistest.Start(t)
	conversations := newRegistry(t, redis, prefix).Conversations
	rollcall := startServe(t, redis, nil, "--prefix", prefix, "--log-logouts")
	token, _, err := conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	assert.OK(t, err)
	for range 3 {
		assert.Equal(t, "status", webtest.Send(t, http.MethodGet, "http://"+rollcall.listen+"/auth", "", user{token: token}.cookie()...).Status, 200)
	}
	_, c, err := conversations.Create(t.Context(), identity.Identity{UserID: "bob"})
	assert.OK(t, err)
	assert.OK(t, conversations.End(t.Context(), c.ID))

	var page webtest.Page
	testenv.Eventually(t, "a logout", func() bool {
		page = webtest.Send(t, http.MethodGet, "http://"+rollcall.private+"/metrics", "")
		return strings.Contains(page.Body, "rollcall_logout_lag")
	})
	assert.Equal(t, "format", expfmt.ResponseFormat(page.Header).FormatType(), expfmt.TypeTextPlain)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(page.Body))
	assert.OK(t, err)
	if problems, err := promlint.New(strings.NewReader(page.Body)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("the linter finds %v, %v", problems, err)
	}

	docs, err := os.ReadFile(filepath.Join(testenv.Checkout(), "docs", "metrics.md"))
	assert.OK(t, err)
	rows := regexp.MustCompile("(?m)^\\| `(rollcall_\\w+)` \\| (\\w+) \\|").FindAllStringSubmatch(string(docs), -1)
	rows = slices.DeleteFunc(rows, func(row []string) bool { return strings.HasPrefix(row[1], "rollcall_cache_") }) // this one has no --cache-bytes
	assert.Equal(t, "the number of families", len(families), len(rows))
	for _, row := range rows {
		family := families[row[1]]
		if family == nil || !strings.EqualFold(family.GetType().String(), row[2]) {
			t.Fatalf("there is no %s %s in:\n%s", row[2], row[1], page.Body)
		}
		for _, m := range family.GetMetric() {
			assert.Equal(t, "the prefix of "+row[1], label(m, "prefix"), prefix)
			for _, pair := range m.GetLabel() {
				if !strings.Contains(string(docs), "`"+pair.GetName()+"`") {
					t.Errorf("%s has the label %s, which the docs do not name", row[1], pair.GetName())
				}
			}
		}
	}
	assert.Equal(t, "live", families["rollcall_conversations_live"].GetMetric()[0].GetGauge().GetValue(), 1)

	reads := families["rollcall_operation_duration_seconds"].GetMetric()[0]
	assert.Equal(t, "labels", label(reads, "operation")+" "+label(reads, "outcome"), "get ok")
	h, below := reads.GetHistogram(), uint64(0)
	for _, bucket := range h.GetBucket() {
		n, bound := bucket.GetCumulativeCount(), bucket.GetUpperBound()
		if n < below || bound >= h.GetSampleSum() && n != 3 {
			t.Errorf("the bucket up to %v has %d, after one with %d", bound, n, below)
		}
		below = n
	}
	assert.Equal(t, "the last bound", h.GetBucket()[len(h.GetBucket())-1].GetUpperBound(), math.Inf(1))
	assert.Equal(t, "three reads that took time", h.GetSampleCount() == 3 && h.GetSampleSum() > 0, true)
}

func label(m *dto.Metric, name string) string {
	for _, pair := range m.GetLabel() {
		if pair.GetName() == name {
			return pair.GetValue()
		}
	}
	return ""
}
