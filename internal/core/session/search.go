package session

import "time"

// Search picks sessions, the latest first.
type Search struct {
	// These are optional.
	AccountID string
	Browsers  bool // only those that are not detached
	Detached  bool

	// Browsers' sessions must have started after this, and others end after Now.
	StartedAfter, Now time.Time

	// The last page ended with the session of this start and id.
	BeforeStart time.Time
	BeforeID    string
	Limit       int
}

// Listed is a session with what stands on it.
type Listed struct {
	Session

	// TokenName is that of a personal access token, and ClientID that of the client
	// whose tokens outlive a logout through this session.
	TokenName, ClientID string
	TokenUsed           time.Time
}
