// Package format3 has no code. Its tests open testdata/format3.txt, which holds each kind of record
// that storage format 3 has. registry/testdata/README.md describes the file.
package format3
