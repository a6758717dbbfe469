package record

import (
	"cmp"
	"fmt"
)

// Attributes are stored values by name. An empty value stands for none.
type Attributes map[string]string

// Size counts the values, and their bytes.
func (attrs Attributes) Size() (count, bytes int) {
	for _, value := range attrs {
		count, bytes = count+min(len(value), 1), bytes+len(value)
	}
	return count, bytes
}

// Check returns an error if one write of attrs would exceed a limit.
func (attrs Attributes) Check() error {
	for name, value := range attrs {
		if len(name) > MaxName || len(value) > MaxAttribute {
			return cmp.Or(Within("the length of an attribute's name", len(name), MaxName),
				Within(fmt.Sprintf("the stored size of attribute %.60q", name), len(value), MaxAttribute))
		}
	}
	if len(attrs) > MaxAttributes {
		return ErrTooManyAttributes
	} else if _, bytes := attrs.Size(); bytes > MaxAttributeBytes {
		return ErrAttributesTooBig
	}
	return nil
}

// AppendTo appends each field and its value to the arguments of a script.
func (attrs Attributes) AppendTo(args []string) []string {
	for name, value := range attrs {
		args = append(args, AttributeField(name), value)
	}
	return args
}
