package main

import (
	"errors"
	"net/http"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// A refusal says why a request was not carried out. It is an error, and a name that
// can travel through a redirect, so that no page shows words that a client has chosen.
type refusal string

func (r refusal) Error() string { return string(r) }

const (
	errBadForm       refusal = "bad-form"
	errSignedOut     refusal = "signed-out"
	errOtherSite     refusal = "other-site"
	errOtherUser     refusal = "other-user"
	errOvertaken     refusal = "overtaken"
	errNotAdmin      refusal = "not-admin"
	errNotMember     refusal = "not-member"
	errNotOwner      refusal = "not-owner"
	errImpersonating refusal = "impersonating"
	errYourself      refusal = "yourself"
	errUnknownUser   refusal = "unknown-user"
	errDisabled      refusal = "disabled"
	errNoPage        refusal = "no-page"
	errFault         refusal = "fault"
	errUnavailable   refusal = "unavailable"

	errWrongLogin      refusal = "wrong-login"
	errWrongPassword   refusal = "wrong-password"
	errWrongCode       refusal = "wrong-code"
	errUsedCode        refusal = "used-code"
	errTooManyAttempts refusal = "too-many-attempts"
	errTooManyCodes    refusal = "too-many-codes"
	errTooManyDevices  refusal = "too-many-devices"
	errLoginEnded      refusal = "login-ended"
)

// problem is a page with one button, which leads home or back to the user's page.
type problem struct {
	Status              int
	Title, Text, Button string
}

var problems = map[refusal]problem{
	errBadForm:       {http.StatusBadRequest, "That did not work", "The form was incomplete or too large. Nothing was changed.", "Go back"},
	errSignedOut:     {http.StatusUnauthorized, "Please sign in", "You need to be signed in for that.", "Sign in"},
	errOtherSite:     {http.StatusForbidden, "That came from another site", "Nothing was changed.", "Home"},
	errOtherUser:     {http.StatusConflict, "That page was out of date", "It was made for another account than this browser now uses. Nothing was changed.", "Home"},
	errOvertaken:     {http.StatusConflict, "Another tab was quicker", "It changed your sign-in while this form was on its way. Please try again.", "Go back"},
	errNotAdmin:      {http.StatusForbidden, "For administrators only", "This page needs the role “" + adminRole + "”.", "Home"},
	errNotMember:     {http.StatusForbidden, "For members only", "You do not belong to that organisation.", "Go back"},
	errNotOwner:      {http.StatusForbidden, "For owners only", "This needs an owner who has switched to that organisation.", "Home"},
	errImpersonating: {http.StatusForbidden, "Not while acting as someone else", "Only the user can do this.", "Home"},
	errYourself:      {http.StatusForbidden, "That is you", "You can only act as someone else.", "Go back"},
	errUnknownUser:   {http.StatusForbidden, "No such user", "The name may be mistyped.", "Go back"},
	errDisabled:      {http.StatusForbidden, "That account is disabled", "Nothing was changed.", "Go back"},
	errNoPage:        {http.StatusNotFound, "No such page", "The address may be mistyped.", "Home"},
	errFault:         {http.StatusInternalServerError, "Something went wrong", "The error has been logged.", "Try again"},
	errUnavailable:   {http.StatusServiceUnavailable, "Back in a moment", "Your sign-in cannot be checked right now. You have not been signed out.", "Try again"},
}

// mistakes are the refusals that a form for a password or a code shows above its fields.
var mistakes = map[refusal]string{
	errWrongLogin:      "The name or the password is wrong.",
	errWrongPassword:   "The password is wrong.",
	errWrongCode:       "The code is wrong.",
	errUsedCode:        "That code has been used. Wait for the next one.",
	errTooManyAttempts: "Too many attempts. Try again in a minute.",
	errTooManyCodes:    "Too many wrong codes. Start again.",
	errTooManyDevices:  "You are signed in on another device. Sign out there first.",
	errLoginEnded:      "That sign-in has ended. Start again.",
	errDisabled:        "This account is disabled.",
}

func refusalFor(err error) refusal {
	if why, ok := errors.AsType[refusal](err); ok {
		return why
	}
	switch {
	case errors.Is(err, identity.ErrInvalidCredentials):
		return errWrongLogin
	case errors.Is(err, identity.ErrUnknownUser):
		return errUnknownUser
	case errors.Is(err, identity.ErrDisabled):
		return errDisabled
	case errors.Is(err, registry.ErrLimit):
		return errTooManyDevices
	case errors.Is(err, registry.ErrTooLarge):
		return errBadForm
	case errors.Is(err, registry.ErrRotated):
		return errOvertaken
	case errors.Is(err, registry.ErrNotFound): // the conversation ended during the request
		return errSignedOut
	case errors.Is(err, registry.ErrUnavailable):
		return errUnavailable
	}
	return errFault
}
