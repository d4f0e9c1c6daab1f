package audit

import (
	"cmp"
	"time"
)

// Position is an event's place in the record, which is in order of time.
type Position struct{ Milli, ID int64 }

// Compare puts earlier positions first.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Milli, other.Milli), cmp.Compare(p.ID, other.ID))
}

// Entry is an event as it was stored.
type Entry struct {
	Event
	Position Position
}

// Search picks events, the latest first. An event needs one value of each list
// that is not empty.
type Search struct {
	// These two are one list. A typed name finds the events that have no account.
	AccountIDs, TypedNames []string

	Kinds, Reasons, Addresses, Applications, Actors []string

	// Events are from Since on, and come before Before. Either may be zero.
	Since  time.Time
	Before Position
	Limit  int
}

// Tally counts the logins of a period.
type Tally struct {
	From        time.Time `json:"from"`
	Until       time.Time `json:"until"`
	Logins      int       `json:"logins"`
	Refused     int       `json:"refused"`
	Unavailable int       `json:"unavailable"`
}
