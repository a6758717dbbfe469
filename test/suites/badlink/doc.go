// Package badlink tests promise P10 with a seeded model of a browser, against the real middleware on
// several instances. The link between them loses, delays, repeats and reorders requests and responses.
package badlink
