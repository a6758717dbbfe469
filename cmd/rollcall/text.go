package main

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/rollcall/rollcall/internal/record"
)

// none stands in a table for what is absent.
const none = "-"

// printable makes text harmless to a terminal: whatever is not a visible
// character or a plain space, line breaks and changes of direction included,
// becomes an escape. Everything that is printed passes through it.
func printable(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(text[:size])
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}

// stored shows a stored string, in quotes if it could otherwise pass for another.
func stored(s string) string {
	if s == "" || s == none || s[0] == '"' || s[0] == '(' || strings.TrimSpace(s) != s || strings.Contains(s, "  ") || printable(s) != s {
		return strconv.Quote(s)
	}
	return s
}

func storedList(list []string) string {
	if len(list) == 0 {
		return none
	}
	shown := make([]string, len(list))
	for i, s := range list {
		if shown[i] = stored(s); strings.Contains(s, ",") {
			shown[i] = strconv.Quote(s)
		}
	}
	return strings.Join(shown, ", ")
}

func userName(id string) string {
	if id == "" {
		return "(anonymous)"
	}
	return stored(id)
}

// clip shortens a cell that would push the rest of its table off the screen.
func clip(s string, width int) string {
	if runes := []rune(s); len(runes) > width {
		return string(runes[:width-3]) + "..."
	}
	return s
}

var (
	tokenForm = regexp.MustCompile(record.TokenPattern)
	// passwordForm finds a URL's password, and anyPassword that of a connection string too.
	passwordForm = regexp.MustCompile(`://[^:/@\s]*:\S+@|[?&]\w*password=[^&]`)
	anyPassword  = regexp.MustCompile(`(://[^:/@\s]*:)\S+@|(?i:(password *= *))[^&\s"]+`)
)

// scrub hides what looks like a token, or a password, in a message.
func scrub(message string) string {
	message = tokenForm.ReplaceAllString(message, "[token]")
	return anyPassword.ReplaceAllStringFunc(message, func(secret string) string {
		if secret == "://:PASSWORD@" { // advice on what to write
			return secret
		}
		match := anyPassword.FindStringSubmatch(secret)
		if match[1] != "" {
			return match[1] + "xxxxx@"
		}
		return match[2] + "xxxxx"
	})
}

func plural[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// span writes a duration in its two largest units.
func span(d time.Duration) string {
	const day = 24 * time.Hour
	switch d = max(d, 0); {
	case d >= day:
		return fmt.Sprintf("%dd%02dh", d/day, d%day/time.Hour)
	case d >= time.Hour:
		return fmt.Sprintf("%dh%02dm", d/time.Hour, d%time.Hour/time.Minute)
	case d >= time.Minute:
		return fmt.Sprintf("%dm%02ds", d/time.Minute, d%time.Minute/time.Second)
	}
	return fmt.Sprintf("%ds", d/time.Second)
}

func timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func timestampOrNone(t time.Time) string {
	if t.IsZero() {
		return none
	}
	return timestamp(t)
}

// moment writes t, and how far it is from now.
func moment(t, now time.Time) string {
	if t.After(now) {
		return timestamp(t) + " (in " + span(t.Sub(now)) + ")"
	}
	return timestamp(t) + " (" + span(now.Sub(t)) + " ago)"
}
