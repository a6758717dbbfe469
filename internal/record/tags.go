package record

import (
	"cmp"
	"errors"
	"slices"
	"strings"
)

// Label stands for a tag, or an exempt class, in a shard's tag index. That is a sorted
// set with equal scores, whose entries are a Label and then a [Ref.Member].
type Label string

const labelLength = 16

var errEmptyTag = errors.New("rollcall: a tag is empty")

// CheckTag returns why no conversation can have the tag, or nil.
func CheckTag(tag string) error {
	if tag == "" {
		return errEmptyTag
	}
	return Within("the length of a tag", len(tag), MaxLabel)
}

// TagLabel returns the label of a tag.
func TagLabel(tag string) Label { return Label(DigestOf("tag:" + tag)[:labelLength]) }

// Label returns the label of an exempt class. No tag's has a dot.
func (c Class) Label() Label { return Label(strings.Repeat(".", labelLength-len(c)) + string(c)) }

// Labels returns, run together, those under which the conversation is in the index. They
// include the tags of each token that may yet become the current one.
func (b *Body) Labels() string {
	tags := b.Grant.Tags.List()
	for _, t := range b.tokens {
		if t.state == Unseen {
			tags = append(tags, t.grant.Tags.List()...)
		}
	}
	var labels strings.Builder
	if b.Class.Exempt() {
		labels.WriteString(string(b.Class.Label()))
	}
	slices.Sort(tags)
	for _, tag := range slices.Compact(tags) {
		labels.WriteString(string(TagLabel(tag)))
	}
	return labels.String()
}

// Bounds returns the range of the label's entries, as ZRANGE BYLEX takes it.
func (l Label) Bounds() (from, to string) { return "[" + string(l), "(" + string(l) + "~" }

// Tags is a packed list of tags, sorted.
type Tags string

// PackTags checks the limits. It sorts the tags, and drops repeats.
func PackTags(tags []string) (Tags, error) {
	tags = slices.Clone(tags)
	slices.Sort(tags)
	tags = slices.Compact(tags)
	var p packer
	err := Within("the number of tags", len(tags), MaxTags)
	for _, tag := range tags {
		if err = cmp.Or(err, CheckTag(tag)); err != nil {
			return "", err
		}
		p.string(tag)
	}
	return Tags(p), nil
}

// List unpacks the tags.
func (t Tags) List() (tags []string) {
	for u := (unpacker{rest: string(t)}); u.rest != ""; {
		if tag := u.string(); !u.failed {
			tags = append(tags, tag)
		}
	}
	return tags
}
