// Package jsonvalue prepares an attribute that was read without its Go type for encoding/json.
package jsonvalue

import (
	"fmt"
	"math"
	"time"
)

// Of turns into strings what MessagePack can hold and JSON cannot.
func Of(value any) any {
	switch v := value.(type) {
	case []any:
		for i := range v {
			v[i] = Of(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = Of(v[key])
		}
	case map[any]any:
		object := make(map[string]any, len(v))
		for key, element := range v {
			object[fmt.Sprint(key)] = Of(element)
		}
		return object
	case float64:
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return fmt.Sprint(v)
		}
	case time.Time:
		return v.Format(time.RFC3339Nano)
	}
	return value
}
