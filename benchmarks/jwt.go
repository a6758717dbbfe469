package main

import (
	"context"
	"crypto/rand"
	"net/http"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/redis/go-redis/v9"
)

// claims are what the other libraries keep in a session.
type claims struct {
	jwt.RegisteredClaims
	Memberships []string `json:"memberships"`
	Roles       []string `json:"roles"`
	Name        string   `json:"name"`
	Theme       string   `json:"theme"`
	Visits      int      `json:"visits"`
}

type claimsKey struct{}

// withJWT keeps the session in a cookie, signed with HS256. It cannot write or log out.
func withJWT(*redis.Client, time.Duration) (app, error) {
	secret := []byte(rand.Text() + rand.Text())
	parser := jwt.NewParser(jwt.WithValidMethods([]string{"HS256"}), jwt.WithExpirationRequired())
	key := func(*jwt.Token) (any, error) { return secret, nil }
	wrap := func(next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			var c claims
			cookie, err := r.Cookie("jwt")
			if err == nil {
				_, err = parser.ParseWithClaims(cookie.Value, &c, key)
			}
			if err != nil {
				respond(w, "", err)
				return
			}
			next(w, r.WithContext(context.WithValue(r.Context(), claimsKey{}, &c)))
		}
	}
	return app{
		login: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claims{
				RegisteredClaims: jwt.RegisteredClaims{Subject: userOf(r), ExpiresAt: jwt.NewNumericDate(time.Now().Add(12 * time.Hour))},
				Memberships:      groups(), Roles: roles, Name: userOf(r), Theme: "dark",
			}).SignedString(secret)
			http.SetCookie(w, &http.Cookie{Name: "jwt", Value: token, Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode})
			respond(w, userOf(r), err)
		}),
		read: wrap(func(w http.ResponseWriter, r *http.Request) {
			respond(w, r.Context().Value(claimsKey{}).(*claims).Name, nil)
		}),
		close: func() {},
	}, nil
}

// withLeanJWT is about the least that a JWT can cost: the same library, a token with just a name and an expiry,
// and no middleware. It has no roles, memberships or attributes.
func withLeanJWT(*redis.Client, time.Duration) (app, error) {
	secret := []byte(rand.Text() + rand.Text())
	parser := jwt.NewParser(jwt.WithValidMethods([]string{"HS256"}))
	key := func(*jwt.Token) (any, error) { return secret, nil }
	return app{
		login: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c := jwt.RegisteredClaims{Subject: userOf(r), ExpiresAt: jwt.NewNumericDate(time.Now().Add(12 * time.Hour))}
			token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString(secret)
			http.SetCookie(w, &http.Cookie{Name: "jwt", Value: token})
			respond(w, userOf(r), err)
		}),
		read: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var c jwt.RegisteredClaims
			cookie, err := r.Cookie("jwt")
			if err == nil {
				_, err = parser.ParseWithClaims(cookie.Value, &c, key)
			}
			respond(w, c.Subject, err)
		}),
		close: func() {},
	}, nil
}
