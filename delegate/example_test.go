package delegate_test

import (
	"context"
	"crypto/subtle"
	"fmt"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// frontDesk knows one user. A real backend compares hashes.
type frontDesk struct{ password string }

func (d frontDesk) Authenticate(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	switch {
	case delegate.NormalizeName(attempt.Username) != "alice":
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.UnknownUser}
	case subtle.ConstantTimeCompare([]byte(attempt.Password), []byte(d.password)) != 1:
		return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
	}
	return delegate.Properties{ID: "1", Roles: []string{"staff"}}, nil
}

func Example() {
	pipeline := &delegate.Pipeline{
		Sources: []delegate.Source{{Name: "desk", Backend: frontDesk{"correct horse"}}},
		Hooks: []delegate.Hooks{{
			AfterBackend: func(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
				user.Roles = append(user.Roles, "readers")
				return user, nil
			},
		}},
	}
	for _, password := range []string{"correct horse", "a guess"} {
		// A Guard in place of nil would limit guesses.
		result, err := pipeline.Authenticate(context.Background(), delegate.Attempt{Username: "Alice", Password: password}, nil)
		switch reason := delegate.ReasonOf(err); {
		case err == nil:
			user := delegate.Seal(result.ID, result)
			fmt.Println("accepted:", user.Username(), user.Properties().Roles)
		case reason != "":
			fmt.Println("refused:", reason)
		default:
			fmt.Println("could not check:", err)
		}
	}
	// Output:
	// accepted: alice [readers staff]
	// refused: invalid_password
}
