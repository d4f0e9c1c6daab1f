package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/account"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/internal/local"
)

// User is an account as an operator sees it.
type User struct {
	Username      string          `json:"username"`
	Type          string          `json:"type"` // local or delegated
	Backend       string          `json:"backend"`
	FullName      string          `json:"full_name"`
	Email         string          `json:"email"`
	Roles         []string        `json:"roles"`
	Administrator bool            `json:"administrator"`
	Disabled      bool            `json:"disabled"`
	Factors       int             `json:"factors"`
	LastLogin     time.Time       `json:"last_login,omitzero"`
	LastFailure   time.Time       `json:"last_failure,omitzero"`
	FailureReason delegate.Reason `json:"failure_reason,omitempty"`
}

// NewUser is a request for a local user.
type NewUser struct {
	Username      string   `json:"username"`
	Password      string   `json:"password"`
	FullName      string   `json:"full_name,omitempty"`
	Email         string   `json:"email,omitempty"`
	Roles         []string `json:"roles,omitempty"`
	Administrator bool     `json:"administrator,omitempty"`
}

// Users lists the local users, and the others who have logged in.
func (ac *Actions) Users(ctx context.Context) ([]User, error) {
	accounts, err := ac.Store.Accounts(ctx)
	users := make([]User, len(accounts))
	for i, a := range accounts {
		p := a.User.Properties
		users[i] = User{
			Username: p.Username, Backend: a.User.Source, FullName: p.FullName, Email: p.Email, Roles: append([]string{}, p.Roles...),
			Administrator: a.Administrator, Disabled: a.Disabled, Factors: a.Factors,
			LastLogin: a.LastLogin, LastFailure: a.LastFailure, FailureReason: a.FailureReason, Type: "delegated",
		}
		if a.User.Source == local.Name {
			users[i].Type = "local"
		}
	}
	return users, err
}

// AddUser adds a local user.
func (ac *Actions) AddUser(ctx context.Context, actor string, request NewUser) error {
	return ac.addUser(ctx, audit.Event{Actor: actor}, request, false)
}

func (ac *Actions) addUser(ctx context.Context, by audit.Event, request NewUser, onlyFirst bool) error {
	if !slices.Contains(ac.Logins.Pipeline.Backends().Names(), local.Name) {
		return local.InvalidError("There is no local backend. Add `backend local` to the gatehouse options and reload.")
	}
	user, err := local.NewUser(ctx, delegate.Properties{
		Username: request.Username, FullName: request.FullName, Email: request.Email, Roles: request.Roles,
	}, request.Password)
	if err != nil {
		return err
	}
	user.Administrator = request.Administrator

	var added account.Account
	owner := delegate.Result{Source: local.Name, LoginName: user.Username, Key: user.ID, Properties: user.Properties}
	if owner.Username, err = ac.Logins.Pipeline.AccountName(local.Name, user.Username); err == nil {
		err = ac.Logins.Accounts.Vacate(ctx, owner, ac.Now())
	}
	if err == nil {
		added, err = ac.Store.AddLocalUser(ctx, user, owner, onlyFirst, ac.Now())
	}
	if errors.Is(err, account.ErrNameTaken) || delegate.ReasonOf(err) != "" {
		return local.InvalidError(fmt.Sprintf("The name %q is taken. Choose another.", user.Username))
	} else if err != nil {
		return err
	}
	event := added.Event(audit.UserAdded)
	event.Actor, event.Address = by.Actor, by.Address
	ac.Logins.Audit.Record(ctx, event)
	return nil
}

// SetPassword replaces a local user's password, ends their sessions, and forgets
// their wrong guesses.
func (ac *Actions) SetPassword(ctx context.Context, actor, username, password string) error {
	return ac.change(ctx, actor, username, audit.PasswordChanged, func(a account.Account) error {
		if a.User.Source != local.Name {
			return local.InvalidError(fmt.Sprintf("The password of %q belongs to backend %s. Change it there.", username, a.User.Source))
		}
		hash, err := local.HashPassword(ctx, a.User.LoginName, password)
		if err != nil {
			return err
		}
		if err := ac.Store.SetLocalPassword(ctx, a, hash, ac.Now()); err != nil {
			return err
		}
		return ac.Logins.Throttle.Unlock(ctx, a)
	})
}

// Disable ends a user's sessions and refuses their logins, whatever their backend says.
func (ac *Actions) Disable(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.UserDisabled, func(a account.Account) error {
		return ac.Store.SetDisabled(ctx, a.ID, true, ac.Now())
	})
}

// Enable undoes [Actions.Disable].
func (ac *Actions) Enable(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.UserEnabled, func(a account.Account) error {
		return ac.Store.SetDisabled(ctx, a.ID, false, ac.Now())
	})
}

// Unlock forgets a user's wrong passwords and codes.
func (ac *Actions) Unlock(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.UserUnlocked, func(a account.Account) error {
		return ac.Logins.Throttle.Unlock(ctx, a)
	})
}

// Delete removes an account with its factors, sessions and tokens. A directory's
// user gets a new one at their next login.
func (ac *Actions) Delete(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.UserDeleted, func(a account.Account) error {
		return ac.Store.DeleteAccount(ctx, a)
	})
}
