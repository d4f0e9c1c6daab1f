package delegate

import (
	"context"
	"errors"
)

// Failed reports whether the code that was called could not do its work. Refusing,
// passing and handing the attempt on are answers, and a caller that has gone says
// nothing of the code.
func (s Step) Failed() bool {
	_, deferred := errors.AsType[*Deferral](s.Err)
	_, badPassword := errors.AsType[*PolicyError](s.Err)
	return s.Err != nil && ReasonOf(s.Err) == "" && !deferred && !badPassword &&
		!errors.Is(s.Err, ErrPass) && !errors.Is(s.Err, ErrUnsupported) && !errors.Is(s.Err, context.Canceled)
}
