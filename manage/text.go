package manage

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"
)

// Text is a stored name. In JSON it is a string or, if it is not UTF-8, {"base64": "..."}.
// encoding/json would put U+FFFD in place of such bytes, and two users could then look the same.
type Text string

type bytesAsText struct {
	Base64 []byte `json:"base64"`
}

// MarshalJSON implements [json.Marshaler].
func (t Text) MarshalJSON() ([]byte, error) {
	if !utf8.ValidString(string(t)) {
		return json.Marshal(bytesAsText{[]byte(t)})
	}
	return json.Marshal(string(t))
}

var replacementInJSON = regexp.MustCompile(`(?i)\\ufffd`)

// UnmarshalJSON implements [json.Unmarshaler]. It refuses a string that it would have to change.
func (t *Text) UnmarshalJSON(data []byte) error {
	var bytes bytesAsText
	if json.Unmarshal(data, (*string)(t)) != nil {
		err := json.Unmarshal(data, &bytes)
		*t = Text(bytes.Base64)
		return err
	}
	if meant := strings.Count(string(data), "\uFFFD") + len(replacementInJSON.FindAll(data, -1)); strings.Count(string(*t), "\uFFFD") > meant {
		return errors.New(`a string is not UTF-8, or has half of a surrogate pair; give such bytes as {"base64": "..."}`)
	}
	return nil
}

// Schema describes both forms in the OpenAPI document.
func (Text) Schema(r huma.Registry) *huma.Schema {
	schema := &huma.Schema{
		Description: "A string, or its bytes if they are not UTF-8.",
		OneOf: []*huma.Schema{
			{Type: huma.TypeString},
			{Type: huma.TypeObject, Required: []string{"base64"}, AdditionalProperties: false, Properties: map[string]*huma.Schema{"base64": {Type: huma.TypeString, ContentEncoding: "base64"}}},
		},
	}
	schema.PrecomputeMessages()
	r.Map()["Text"] = schema
	return &huma.Schema{Ref: "#/components/schemas/Text"}
}

// convert never returns nil, which JSON would show as null.
func convert[From, To any](list []From, each func(From) To) []To {
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = each(item)
	}
	return converted
}

func texts(list []string) []Text { return convert(list, func(s string) Text { return Text(s) }) }

func stringsOf(list []Text) []string { return convert(list, func(t Text) string { return string(t) }) }
