package account

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// Store keeps accounts.
type Store interface {
	AccountByName(ctx context.Context, username string) (Account, error)

	// SaveAccount creates or rewrites the account of a backend's user. It
	// returns [ErrNameTaken] if another account holds the name.
	SaveAccount(ctx context.Context, user delegate.Result, checked time.Time) (Account, error)

	// ReleaseName takes an account's name from it and ends its sessions.
	ReleaseName(ctx context.Context, accountID string, now time.Time) error
}

// Directory looks users up in their backends.
type Directory interface {
	Recheck(ctx context.Context, attempt delegate.Attempt, earlier delegate.Result) (delegate.Result, error)
}

// Register writes what backends say into the accounts.
type Register struct {
	Store     Store
	Directory Directory
}

// Save records what a backend said of a user at the given time. A name that
// another account holds passes over only if that account has given it up.
func (r Register) Save(ctx context.Context, user delegate.Result, checked time.Time) (Account, error) {
	saved, err := r.Store.SaveAccount(ctx, user, checked)
	if !errors.Is(err, ErrNameTaken) {
		return saved, err
	}
	if err := r.Vacate(ctx, user, checked); err != nil {
		return Account{}, err
	}
	return r.Store.SaveAccount(ctx, user, checked)
}

// Vacate frees a name for a backend's user, or refuses if its holder still goes by it.
func (r Register) Vacate(ctx context.Context, user delegate.Result, now time.Time) error {
	holder, err := r.Holder(ctx, user, "")
	if holder == "" || err != nil {
		return err
	}
	return r.Store.ReleaseName(ctx, holder, now)
}

// Holder returns the account, other than the user's own, that has given up the
// user's name and still holds it, if any. It refuses if one has not given it up.
func (r Register) Holder(ctx context.Context, user delegate.Result, own string) (string, error) {
	backend, username := user.Source, user.Username
	holder, err := r.Store.AccountByName(ctx, username)
	if errors.Is(err, ErrNotFound) || err == nil && holder.ID == own {
		return "", nil
	} else if err != nil {
		return "", err
	}

	current, err := r.Directory.Recheck(ctx, delegate.Attempt{}, holder.User)
	var vacant bool
	switch reason := delegate.ReasonOf(err); {
	case err == nil:
		vacant = current.Username != username
	case reason == delegate.UnknownUser:
		vacant = true
	case reason != "" || errors.Is(err, delegate.ErrUnsupported):
		// The holder's present name is not to be had. A backend is believed
		// about its own names, and not about another's.
		vacant = holder.User.Source == backend
	default:
		return "", fmt.Errorf("checking who holds the name %q: %w", username, err)
	}
	if !vacant {
		return "", delegate.Refuse(delegate.AccessDenied,
			"the name %q belongs to another account, in backend %s; rename one of the two", username, holder.User.Source)
	}
	return holder.ID, nil
}

// Owner returns the backend whose account holds a name, or "".
func (r Register) Owner(ctx context.Context, username string) (string, error) {
	holder, err := r.Store.AccountByName(ctx, username)
	if errors.Is(err, ErrNotFound) {
		return "", nil
	}
	return holder.User.Source, err
}
