// Package recordtest helps tests to look at what Redis stores.
package recordtest

import "github.com/rollcall/rollcall/internal/record"

// WholeValues joins the pieces of a hash's values, so that a search also finds what spans two.
func WholeValues(fields map[string]string) map[string]string {
	whole := map[string]string{}
	for field := range fields {
		whole[field] = record.Value(fields, field)
	}
	return whole
}
