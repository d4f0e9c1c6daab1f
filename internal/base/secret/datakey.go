package secret

import (
	"errors"
	"slices"
)

// ErrWrongKey means that none of the operator's keys opens a store.
var ErrWrongKey = errors.New("the secret key is not the one that this store was made with or last changed to; " +
	"set secret_key to that one or, to change it, give that one as previous_secret_key")

// OperatorKeys are the secret keys that an operator configures. They encrypt only a
// store's data key, so changing them touches no other value.
type OperatorKeys struct {
	Current string

	// Previous, if set, is the key that Current is replacing.
	Previous string
}

// Wrapped is a store's data key, sealed under each key that opens it, oldest first.
type Wrapped [][]byte

func wrapper(material string) Key { return NewKey(material).For("data key") }

// open returns the data key and the place of its copy, or -1.
func (w Wrapped) open(material string) ([]byte, int) {
	for i, sealed := range w {
		if dataKey, err := wrapper(material).Open(sealed); err == nil && material != "" {
			return dataKey, i
		}
	}
	return nil, -1
}

// Unwrap returns the data key, which it makes if there is none, and what the store
// is to hold from now on.
//
// While there is a previous key, both keys open the store, so that nodes can change over
// one at a time. Once there is none, the copies under older keys are dropped.
func (k OperatorKeys) Unwrap(stored Wrapped) (Key, Wrapped, error) {
	dataKey, place := stored.open(k.Current)
	earlier, earlierPlace := stored.open(k.Previous)
	switch {
	case len(stored) == 0:
		dataKey = []byte(NewToken())
	case place < 0 && earlierPlace < 0:
		return Key{}, nil, ErrWrongKey
	case place < 0:
		dataKey = earlier
	case k.Previous == "":
		return NewKey(string(dataKey)), stored[place:], nil
	case place >= earlierPlace:
		return NewKey(string(dataKey)), stored, nil
	default: // a change back to an older key, which becomes the newest
		stored = slices.Delete(slices.Clone(stored), place, place+1)
	}
	return NewKey(string(dataKey)), append(slices.Clip(stored), wrapper(k.Current).Seal(dataKey)), nil
}
