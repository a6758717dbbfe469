package reflectpack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"time"
)

const (
	timestampExt = -1

	// zonedExt is a time with an offset from UTC: Unix seconds in 64 bits, then
	// nanoseconds and the offset in seconds, in 32 bits each.
	zonedExt  = 'Z'
	zonedSize = 16
)

var errDamagedTime = errors.New("found a damaged time")

func (e *encoder) time(t time.Time) error {
	_, offset := t.Zone()
	if offset == 0 {
		return e.wire.EncodeTime(t)
	}
	err := e.wire.EncodeExtHeader(zonedExt, zonedSize)
	body := binary.BigEndian.AppendUint64(e.out.AvailableBuffer(), uint64(t.Unix()))
	body = binary.BigEndian.AppendUint32(body, uint32(t.Nanosecond()))
	e.out.Write(binary.BigEndian.AppendUint32(body, uint32(offset)))
	return err
}

func (d *decoder) time(v reflect.Value, stored *node) (err error) {
	var t time.Time
	switch id := int8(d.data[stored.body.from-1]); id {
	case timestampExt:
		t, err = d.timestamp(stored)
	case zonedExt:
		t, err = zonedTime(d.bytes(stored.body))
	default:
		err = fmt.Errorf("found an extension of type %d, want a time", id)
	}
	v.Set(reflect.ValueOf(t).Convert(v.Type()))
	return err
}

// timestamp reads a time in UTC. The library alone would carry excess nanoseconds over into the seconds.
func (d *decoder) timestamp(stored *node) (time.Time, error) {
	body := d.bytes(stored.body)
	t, err := d.at(stored.raw.from).DecodeTime()
	if err != nil || len(body) == 8 && binary.BigEndian.Uint32(body)>>2 >= 1e9 || len(body) == 12 && binary.BigEndian.Uint32(body) >= 1e9 {
		return time.Time{}, errDamagedTime
	}
	return t.UTC(), nil
}

// zonedTime reads a time with an offset. As with encoding/json, it is in the local zone if that has the offset.
func zonedTime(body []byte) (time.Time, error) {
	if len(body) != zonedSize || binary.BigEndian.Uint32(body[8:]) >= 1e9 {
		return time.Time{}, errDamagedTime
	}
	t := time.Unix(int64(binary.BigEndian.Uint64(body)), int64(binary.BigEndian.Uint32(body[8:])))
	offset := int(int32(binary.BigEndian.Uint32(body[12:])))
	if _, local := t.Zone(); local != offset {
		t = t.In(time.FixedZone("", offset))
	}
	return t, nil
}
