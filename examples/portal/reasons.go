package main

import (
	"net/http"

	"github.com/rollcall/rollcall/registry"
)

// marker is a cookie that says only that this browser has signed in. Rollcall knows
// of a timeout until its logout has run, and the user comes back later than that.
const marker = "portal-signed-in"

func markSignedIn(w http.ResponseWriter) {
	http.SetCookie(w, &http.Cookie{Name: marker, Value: "yes", Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
}

func markSignedOut(w http.ResponseWriter) {
	http.SetCookie(w, &http.Cookie{Name: marker, Path: "/", MaxAge: -1})
}

// whySignedOut explains a request without a conversation. It is false for a
// visitor who has no sign-in to miss.
func (in *instance) whySignedOut(r *http.Request) (string, bool) {
	if reason, ok := in.sessions.EndReason(r); ok {
		cause, _ := in.sessions.EndCause(r)
		return explain(reason, cause), true
	}
	if _, err := r.Cookie(marker); err == nil {
		return "Your sign-in timed out.", true
	}
	return explain("", registry.Cause{}), false
}

func explain(reason registry.Reason, cause registry.Cause) string {
	switch reason {
	case registry.ReasonIdle:
		return "You were away for too long."
	case registry.ReasonLifetime:
		return "Your sign-in reached its time limit."
	case registry.ReasonLogout:
		return "You signed out in this browser."
	case registry.ReasonRevoked:
		if cause.Note != "" {
			return "This sign-in was ended from elsewhere by " + who(cause.By) + ": " + cause.Note
		} else if cause.By != "" {
			return "This sign-in was ended from elsewhere by " + who(cause.By) + "."
		}
		return "This sign-in was ended from elsewhere."
	case registry.ReasonEvicted:
		return "You signed in on too many devices, and this one was used longest ago."
	case registry.ReasonReplaced:
		return "A newer sign-in in this browser took this one's place."
	case registry.ReasonStolen:
		return "This sign-in was used from two browsers, so someone may have copied it from this device. We ended it in both. Sign in again, and look at Activity."
	}
	return "Your sign-in has ended."
}

// outcome is explain for a list of sign-ins.
func outcome(reason registry.Reason) string {
	switch reason {
	case registry.ReasonIdle, registry.ReasonLifetime:
		return "Timed out"
	case registry.ReasonLogout:
		return "Signed out"
	case registry.ReasonEvicted, registry.ReasonReplaced:
		return "Gave way to a newer sign-in"
	case registry.ReasonStolen:
		return "Ended because it was copied"
	}
	return "Ended from elsewhere"
}
