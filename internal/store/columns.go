package store

import (
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"
)

// moment reads and writes a time as Unix milliseconds, and the zero time as 0.
type moment struct{ *time.Time }

func at(t time.Time) moment { return moment{&t} }

func (m moment) Value() (driver.Value, error) {
	if m.IsZero() {
		return int64(0), nil
	}
	return m.UnixMilli(), nil
}

func (m moment) Scan(column any) error {
	milli, ok := column.(int64)
	if !ok {
		return fmt.Errorf("a time is stored as %T", column)
	}
	*m.Time = (time.Time{})
	if milli != 0 {
		*m.Time = time.UnixMilli(milli)
	}
	return nil
}

// document reads and writes a value as JSON.
type document[T any] struct{ value *T }

func asJSON[T any](value *T) document[T] { return document[T]{value} }

func (d document[T]) Value() (driver.Value, error) {
	text, err := json.Marshal(d.value)
	return string(text), err
}

func (d document[T]) Scan(column any) error {
	text, ok := column.(string)
	if !ok {
		return fmt.Errorf("a document is stored as %T", column)
	}
	return json.Unmarshal([]byte(text), d.value)
}

// ip reads and writes an address as text, and no address as "".
type ip struct{ *netip.Addr }

func (i ip) Value() (driver.Value, error) {
	text, err := i.MarshalText()
	return string(text), err
}

func (i ip) Scan(column any) error {
	text, _ := column.(string)
	return i.UnmarshalText([]byte(text))
}
