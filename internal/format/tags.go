package format

import (
	"cmp"
	"errors"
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
func TagLabel(tag string) Label { return Label(TokenDigest("tag:" + tag)[:labelLength]) }

// Label returns the label of an exempt class. No tag's has a dot.
func (c Class) Label() Label { return Label(strings.Repeat(".", labelLength-len(c)) + string(c)) }

// Labels returns, run together, those under which a conversation is in the index.
func Labels(class Class, tags []string) string {
	var labels strings.Builder
	if class.Exempt() {
		labels.WriteString(string(class.Label()))
	}
	for _, tag := range tags {
		labels.WriteString(string(TagLabel(tag)))
	}
	return labels.String()
}

// Entry returns a conversation's entry in the index.
func (l Label) Entry(r Ref) string { return string(l) + r.Member() }

// Bounds returns the range of the label's entries, as ZRANGE BYLEX takes it.
func (l Label) Bounds() (from, to string) { return "[" + string(l), "(" + string(l) + "~" }

// ParseEntry reads an entry of the shard's index.
func (l Label) ParseEntry(shard uint8, entry string) (Ref, bool) {
	return ParseMember(shard, strings.TrimPrefix(entry, string(l)))
}

func packTags(tags []string) (string, error) {
	var p packer
	err := Within("the number of tags", len(tags), MaxTags)
	for _, tag := range tags {
		if err = cmp.Or(err, CheckTag(tag)); err != nil {
			return "", err
		}
		p.string(tag)
	}
	return string(p), nil
}

// Tags returns a list that is the caller's.
func (b *body) Tags() (tags []string) {
	for u := (unpacker{rest: tagPieces.join(b.fields)}); u.rest != ""; {
		if tag := u.string(); !u.failed {
			tags = append(tags, tag)
		}
	}
	return tags
}

// SetTags replaces the tags.
func (e *Edit) SetTags(tags []string) error {
	packed, err := packTags(tags)
	e.setPieces(&tagPieces, tagPieces.split(nil, packed))
	e.Extends, e.Relabels, e.Labels = true, true, Labels(e.from.Class(), tags)
	return err
}
