package engine

import (
	"fmt"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

const (
	// downAfter is how many calls in a row must fail. Fewer may be one user's doing.
	downAfter = 3

	minuteUTC = "2006-01-02 15:04 UTC"
)

// lastCalls is how the latest calls to something went.
type lastCalls struct {
	mu       sync.Mutex
	at       time.Time
	err      error
	failures int // in a row
}

func (c *lastCalls) note(err error, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.at, c.err = now, err
	if c.failures++; err == nil {
		c.failures = 0
	}
}

func (c *lastCalls) judge(part admin.Part, preface string) admin.Part {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := c.at.UTC().Format(minuteUTC)
	switch {
	case c.at.IsZero():
		return part.Found(preface+"not used since the configuration was loaded", nil)
	case c.err == nil:
		return part.Found(preface+"last worked "+at, nil)
	}
	part = part.Found("", fmt.Errorf("%sfailed %s (%d in a row): %w", preface, at, c.failures, c.err))
	if c.failures < downAfter {
		part.Condition = admin.Warning
	}
	return part
}
