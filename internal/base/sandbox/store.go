package sandbox

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"
)

const (
	maxKeyBytes   = 1024
	maxEntryBytes = 4096
	maxWrites     = 100 // in one call
)

// Store keeps what scripts remember. An entry is gone once now has reached its
// expiry, and the zero time never expires. It is an alias, like its public twin in
// delegate/script, so that the options of the two packages convert to each other.
type Store = interface {
	// Get returns an entry's JSON, or "" if there is none.
	Get(ctx context.Context, key string, now time.Time) (string, error)

	Set(ctx context.Context, key, value string, now, expires time.Time) error

	// Increment adds to a whole number in one atomic step and returns the sum. A
	// missing entry counts as 0, and only then is the expiry set.
	Increment(ctx context.Context, key string, by int64, now, expires time.Time) (int64, error)

	Delete(ctx context.Context, key string) error
}

var storeModule = Module("store", map[string]Func{
	"get": getEntry, "set": setEntry, "increment": incrementEntry, "delete": deleteEntry,
})

// entryKey is an argument that names an entry.
type entryKey string

func (k *entryKey) Unpack(value starlark.Value) error {
	text, ok := value.(starlark.String)
	if !ok || text == "" || len(text) > maxKeyBytes || !utf8.ValidString(string(text)) || strings.ContainsRune(string(text), 0) {
		return fmt.Errorf("want a string of 1 to %d bytes of UTF-8 text", maxKeyBytes)
	}
	*k = entryKey(text)
	return nil
}

// span is an argument that is a length of time. A bare number has no unit, and is refused.
type span time.Duration

func (s *span) Unpack(value starlark.Value) error {
	var length starlarktime.Duration
	if err := length.Unpack(value); err != nil || length < starlarktime.Duration(time.Millisecond) {
		return errors.New(`want a length of time above zero, such as "90s" or 2 * time.hour`)
	}
	*s = span(length)
	return nil
}

func (s span) after(now time.Time) time.Time {
	if s == 0 {
		return time.Time{}
	}
	return now.Add(time.Duration(s))
}

// openStore counts the writes that the caller is about to make.
func openStore(thread *starlark.Thread, writes int) (context.Context, Store, time.Time, error) {
	r := runOf(thread)
	ctx, err := Context(thread)
	r.writes += writes
	switch {
	case err != nil:
	case r.script.options.Store == nil:
		err = errors.New("this script was given no store")
	case r.writes > maxWrites:
		err = fmt.Errorf("more than %d writes in one call", maxWrites)
	}
	return ctx, r.script.options.Store, r.script.options.Now(), err
}

func getEntry(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var key entryKey
	var otherwise starlark.Value = starlark.None
	if err := starlark.UnpackArgs("", args, kwargs, "key", &key, "default?", &otherwise); err != nil {
		return nil, err
	}
	ctx, store, now, err := openStore(thread, 0)
	if err != nil {
		return nil, err
	}
	text, err := store.Get(ctx, string(key), now)
	if err != nil || text == "" {
		return otherwise, err
	}
	return FromJSON([]byte(text))
}

func setEntry(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var key entryKey
	var value starlark.Value
	var life span
	if err := starlark.UnpackArgs("", args, kwargs, "key", &key, "value", &value, "ttl??", &life); err != nil {
		return nil, err
	}
	text, err := ToJSON(value)
	if err != nil {
		return nil, err
	}
	if len(text) > maxEntryBytes {
		return nil, fmt.Errorf("the value takes %d bytes as JSON; the limit is %d", len(text), maxEntryBytes)
	}
	ctx, store, now, err := openStore(thread, 1)
	if err != nil {
		return nil, err
	}
	return starlark.None, store.Set(ctx, string(key), string(text), now, life.after(now))
}

func incrementEntry(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var key entryKey
	var life span
	by := int32(1)
	if err := starlark.UnpackArgs("", args, kwargs, "key", &key, "by?", &by, "ttl??", &life); err != nil {
		return nil, err
	}
	ctx, store, now, err := openStore(thread, 1)
	if err != nil {
		return nil, err
	}
	count, err := store.Increment(ctx, string(key), int64(by), now, life.after(now))
	return starlark.MakeInt64(count), err
}

func deleteEntry(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var key entryKey
	if err := starlark.UnpackArgs("", args, kwargs, "key", &key); err != nil {
		return nil, err
	}
	ctx, store, _, err := openStore(thread, 1)
	if err != nil {
		return nil, err
	}
	return starlark.None, store.Delete(ctx, string(key))
}
