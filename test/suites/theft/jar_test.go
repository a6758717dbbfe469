package theft

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// jar is a browser's cookies, oldest first. Its methods leave it as it is, so a copy is a snapshot.
type jar []cookie

type cookie struct {
	name, value string
	until       time.Time // zero for as long as the browser runs
}

// after returns the jar as a response leaves it.
func (j jar) after(h http.Header, now time.Time) jar {
	for _, line := range h["Set-Cookie"] {
		set := assert.Must(http.ParseSetCookie(line))
		c := cookie{name: set.Name, value: set.Value}
		if set.MaxAge != 0 {
			c.until = now.Add(time.Duration(set.MaxAge) * time.Second)
		}
		j = slices.Clone(j)
		if i := slices.IndexFunc(j, func(old cookie) bool { return old.name == c.name }); i >= 0 {
			j[i] = c
		} else {
			j = append(j, c)
		}
		j = j.at(now)
	}
	return j
}

// at returns the cookies that have not expired.
func (j jar) at(now time.Time) jar {
	return j.without(func(c cookie) bool { return !c.until.IsZero() && !c.until.After(now) })
}

func (j jar) without(unwanted func(cookie) bool) jar {
	return slices.DeleteFunc(slices.Clone(j), unwanted)
}

func (j jar) value(name string) string {
	if i := slices.IndexFunc(j, func(c cookie) bool { return c.name == name }); i >= 0 {
		return j[i].value
	}
	return ""
}

func (j jar) header() string {
	pairs := make([]string, len(j))
	for i, c := range j {
		pairs[i] = c.name + "=" + c.value
	}
	return strings.Join(pairs, "; ")
}

func isMark(c cookie) bool  { return strings.Contains(c.name, "-mark.") }
func isProbe(c cookie) bool { return strings.HasSuffix(c.name, "-probe") }
func isProof(c cookie) bool { return c.name == proofCookie }
func isToken(c cookie) bool { return !isMark(c) && !isProbe(c) && !isProof(c) }
