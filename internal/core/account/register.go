package account

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
)

// Store keeps accounts.
type Store interface {
	AccountByName(ctx context.Context, username string) (Account, error)
	AccountByID(ctx context.Context, id string) (Account, error)

	// SaveAccount creates or rewrites the account of a backend's user. It
	// returns [ErrNameTaken] if another account holds the name.
	SaveAccount(ctx context.Context, user delegate.Result, checked time.Time) (Account, error)

	// ReleaseName takes an account's name from it and ends its sessions.
	ReleaseName(ctx context.Context, accountID string, now time.Time) error

	// RefileAccount gives an account another id in its backend, unless one has that id.
	RefileAccount(ctx context.Context, accountID, backendID string) error

	// NotePasswordTime ends what the old password opened if the time, which may be zero,
	// is later than the last that was noted. It reports whether it did.
	NotePasswordTime(ctx context.Context, accountID string, changed, now time.Time) (bool, error)

	Revoke(ctx context.Context, accountID string, event revocation.Event, spared string, now time.Time) error
}

// Directory looks users up in their backends.
type Directory interface {
	LookUp(ctx context.Context, earlier delegate.Result) (delegate.Properties, error)
	Reapply(ctx context.Context, attempt delegate.Attempt, earlier delegate.Result, found delegate.Properties) (delegate.Result, error)
	PlainID(result delegate.Result) string
}

// Register writes what backends say into the accounts.
type Register struct {
	Store     Store
	Directory Directory
	Audit     *audit.Log
}

// Save records what a backend said of a user at the given time. A name that
// another account holds passes over only if that account has given it up.
func (r Register) Save(ctx context.Context, user delegate.Result, checked time.Time) (Account, error) {
	if err := r.refile(ctx, user); err != nil {
		return Account{}, err
	}
	saved, err := r.Store.SaveAccount(ctx, user, checked)
	if errors.Is(err, ErrNameTaken) {
		err = r.Vacate(ctx, user, checked)
		if err == nil {
			saved, err = r.Store.SaveAccount(ctx, user, checked)
		}
	}
	if err != nil {
		return Account{}, err
	}
	if revoked, err := r.NotePasswordTime(ctx, saved, user.PasswordChanged, checked); err != nil || !revoked {
		return saved, err
	}
	return r.Store.AccountByID(ctx, saved.ID)
}

// refile updates the id of a user whom a hook supplied. That id includes the name of the
// default domain, which may have changed, and the user must keep their account.
func (r Register) refile(ctx context.Context, user delegate.Result) error {
	if r.Directory.PlainID(user) == "" {
		return nil
	}
	holder, err := r.Store.AccountByName(ctx, user.Username)
	if err == nil && r.isRefiled(holder, user) {
		return r.Store.RefileAccount(ctx, holder.ID, user.ID)
	} else if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

func (r Register) isRefiled(holder Account, user delegate.Result) bool {
	plain := r.Directory.PlainID(user)
	return plain != "" && holder.User.Source == user.Source && holder.User.ID != user.ID && r.Directory.PlainID(holder.User) == plain
}

// NotePasswordTime ends all that a password opened once its backend tells of a change,
// and reports whether it did.
func (r Register) NotePasswordTime(ctx context.Context, a Account, changed, now time.Time) (bool, error) {
	revoked, err := r.Store.NotePasswordTime(ctx, a.ID, changed, now)
	if revoked {
		event := a.Event(audit.SessionsEnded)
		event.Detail = "the password was changed in the backend"
		r.Audit.Record(ctx, event)
	}
	return revoked, err
}

// Bars reports whether a refusal is about the account itself, and not about one login.
func Bars(refusal error) bool {
	reason := delegate.ReasonOf(refusal)
	return reason == delegate.UnknownUser || reason == delegate.AccountDisabled || reason == delegate.AccountExpired
}

// Bar ends all that the user of an account holds, because their backend has refused them.
func (r Register) Bar(ctx context.Context, a Account, refusal error, now time.Time) error {
	err := r.Store.Revoke(ctx, a.ID, revocation.Bar, "", now)
	if err == nil {
		r.Audit.Record(ctx, a.Event(audit.SessionsEnded).Because(refusal))
	}
	return err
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

	if r.isRefiled(holder, user) {
		return "", nil
	}
	found, err := r.Directory.LookUp(ctx, holder.User)
	var vacant bool
	switch reason := delegate.ReasonOf(err); {
	case err == nil:
		// The holder still exists. If a hook refuses them, their present name is unknown and
		// they keep this one.
		current, err := r.Directory.Reapply(ctx, delegate.Attempt{}, holder.User, found)
		if err != nil && delegate.ReasonOf(err) == "" {
			return "", fmt.Errorf("checking who holds the name %q: %w", username, err)
		}
		vacant = err == nil && current.Username != username
	case reason == delegate.UnknownUser:
		vacant = true
	case reason != "" || errors.Is(err, delegate.ErrUnsupported):
		// The holder's present name is unknown. A backend may reassign its own names, but not
		// those of another backend.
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

// LastLogin returns what was last saved of the user who holds a name, or the zero value.
func (r Register) LastLogin(ctx context.Context, username string) (delegate.Result, error) {
	holder, err := r.Store.AccountByName(ctx, username)
	if errors.Is(err, ErrNotFound) {
		return delegate.Result{}, nil
	}
	return holder.User, err
}
