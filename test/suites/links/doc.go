// Package links has no code. Its tests check that the manual's relative links lead somewhere.
package links
