package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// User is an account as an operator sees it.
type User struct {
	ID       string   `json:"id"`
	Username string   `json:"username"`
	Type     string   `json:"type"` // local or delegated
	Backend  string   `json:"backend"`
	FullName string   `json:"full_name"`
	Email    string   `json:"email"`
	Roles    []string `json:"roles"`

	Administrator bool     `json:"administrator"`
	Grants        []string `json:"grants"`
	Disabled      bool     `json:"disabled"`

	// Former is set once the name has passed to another account.
	Former bool `json:"former,omitempty"`

	Factors       int             `json:"factors"`
	LastLogin     time.Time       `json:"last_login,omitzero"`
	LastFailure   time.Time       `json:"last_failure,omitzero"`
	FailureReason delegate.Reason `json:"failure_reason,omitempty"`

	// Hidden is set where the help desk looks at an operator, of whose factors, sessions
	// and events it is shown nothing.
	Hidden bool `json:"-"`

	isOperator bool
}

func (ac *Actions) userOf(a account.Listed) User {
	p, grants := a.User.Properties, ac.storedGrants(a)
	u := User{
		ID: a.ID, Username: p.Username, Type: "delegated", Backend: a.User.Source, FullName: p.FullName, Email: p.Email, Roles: append([]string{}, p.Roles...),
		Administrator: grants.Has(Administrator), Grants: grants.Names(), Disabled: a.Disabled, Former: a.Former, Factors: a.Factors,
		LastLogin: a.LastLogin, LastFailure: a.LastFailure, FailureReason: a.FailureReason,
	}
	if a.User.Source == local.Name {
		u.Type = "local"
	}
	u.isOperator = grants != 0 || ac.Now().Sub(a.LastOperated) < operatorMemory
	return u
}

func (u *User) hide() { u.Hidden, u.Factors = true, 0 }

// NewUser is a request for a local user.
type NewUser struct {
	Username      string   `json:"username"`
	Password      string   `json:"password,omitempty"`
	FullName      string   `json:"full_name,omitempty"`
	Email         string   `json:"email,omitempty"`
	Roles         []string `json:"roles,omitempty"`
	Administrator bool     `json:"administrator,omitempty"`
}

// UserQuery picks users.
type UserQuery struct {
	// Each word of Text must be somewhere in the user name, full name or email address.
	Text    string        `json:"search,omitempty"`
	Backend string        `json:"backend,omitempty"`
	State   account.State `json:"state,omitempty"`
	Paging
}

const maxSearchWords = 8

// SearchUsers lists the local users, and the others who have logged in, by name.
func (ac *Actions) SearchUsers(ctx context.Context, query UserQuery) (Page[User], error) {
	size, err := query.size(query.Text, query.Backend)
	search := account.Search{Words: account.SearchWords(query.Text), Backend: query.Backend, State: query.State, After: query.After, Limit: size + 1}
	switch {
	case err != nil:
		return Page[User]{}, err
	case len(search.Words) > maxSearchWords:
		return Page[User]{}, invalid("A search can have at most %d words.", maxSearchWords)
	case query.State != "" && query.State != account.Disabled && query.State != account.Former:
		return Page[User]{}, invalid("The state must be disabled or former.")
	}
	accounts, err := ac.Store.SearchAccounts(ctx, search)
	return pageOf(accounts, size, ac.userOf, func(a account.Listed) string {
		if a.Former {
			return a.ID
		}
		return a.User.Username
	}), err
}

// AddUser adds a local user.
func (ac *Actions) AddUser(ctx context.Context, actor string, request NewUser) error {
	_, err := ac.addUser(ctx, actor, request, false)
	return err
}

// LocalLoginName returns the full name of a local user, if that has a domain which the given
// name lacks. Otherwise it returns "".
func (ac *Actions) LocalLoginName(given string) string {
	if name := ac.localAccountName(given); name != ac.accountName(given) {
		return name
	}
	return ""
}

// localAccountName returns the name of the account that a local user of that name has, or "".
func (ac *Actions) localAccountName(given string) string {
	name, err := ac.Pipeline.NameAt(local.Name, given)
	if err != nil {
		return ""
	}
	name, _ = ac.Pipeline.AccountName(local.Name, name) // a bad name yields ""
	return name
}

// addUser returns the id of the new account.
func (ac *Actions) addUser(ctx context.Context, actor string, request NewUser, onlyFirst bool) (string, error) {
	if !slices.Contains(ac.Pipeline.Backends().Names(), local.Name) {
		return "", InvalidError("There is no local backend. Add `backend local` to the gatehouse options and reload.")
	}
	name, err := ac.Pipeline.NameAt(local.Name, request.Username)
	if err != nil {
		return "", invalid("%q cannot be a local user: %v.", request.Username, err)
	}
	user, err := local.NewUser(ctx, delegate.Properties{
		Username: name, FullName: request.FullName, Email: request.Email, Roles: request.Roles,
	}, request.Password)
	if err != nil {
		return "", err
	}
	user.Administrator = request.Administrator

	var added account.Account
	owner := delegate.Result{Source: local.Name, LoginName: user.Username, Key: user.ID, Properties: user.Properties}
	owner.Username, err = ac.Pipeline.AccountName(local.Name, user.Username)
	if err == nil {
		err = ac.Accounts.Vacate(ctx, owner, ac.Now())
	}
	if err == nil {
		added, err = ac.Store.AddLocalUser(ctx, user, owner, onlyFirst, ac.Now())
	}
	if errors.Is(err, account.ErrNameTaken) || delegate.ReasonOf(err) != "" {
		return "", messages.InputError{Message: messages.New("user.name_taken", "Text", strconv.Quote(user.Username))}
	} else if err != nil {
		return "", err
	}
	event := added.Event(audit.UserAdded)
	event.Detail = changedDetails(local.User{}, user)
	ac.record(ctx, actor, event)
	return added.ID, nil
}

// UserEdit is a change to a local user. What is nil stays as it is.
type UserEdit struct {
	Username      string    `json:"username"`
	FullName      *string   `json:"full_name,omitempty"`
	Email         *string   `json:"email,omitempty"`
	Roles         *[]string `json:"roles,omitempty"`
	Administrator *bool     `json:"administrator,omitempty"`
}

// NotLocal returns the error for a change to a user of another backend.
func NotLocal(username, backend string) error {
	return invalid("The password and details of %q belong to backend %s. Change them there.", username, backend)
}

// EditUser changes a local user. Their sessions take the change at once.
func (ac *Actions) EditUser(ctx context.Context, actor string, edit UserEdit) error {
	a, err := ac.find(ctx, edit.Username)
	if err != nil {
		return err
	} else if a.User.Source != local.Name {
		return NotLocal(a.User.Username, a.User.Source)
	}
	before, err := ac.Store.LocalUserByID(ctx, a.User.ID)
	if err != nil {
		return err
	}
	after, err := before.With(*cmp.Or(edit.FullName, &before.FullName), *cmp.Or(edit.Email, &before.Email), *cmp.Or(edit.Roles, &before.Roles))
	after.Administrator = *cmp.Or(edit.Administrator, &before.Administrator)
	event := a.Event(audit.UserEdited)
	event.Detail = changedDetails(before, after)
	if err != nil || event.Detail == "" {
		return err
	}
	a.User.FullName, a.User.Email, a.User.Roles, a.User.Groups = after.FullName, after.Email, after.Roles, nil
	if err := ac.Store.UpdateLocalUser(ctx, after, a.Account); err != nil {
		return err
	}
	ac.record(ctx, actor, event)
	return ac.recheckSessions(context.WithoutCancel(ctx), a.ID)
}

func (ac *Actions) recheckSessions(ctx context.Context, accountID string) error {
	sessions, err := ac.Store.SessionsOf(ctx, accountID)
	for _, s := range ac.SessionManager.Live(sessions) {
		if _, failure := ac.SessionManager.Recheck(ctx, s.ID); !errors.Is(failure, session.ErrNone) {
			err = cmp.Or(err, failure)
		}
	}
	return err
}

// changedDetails leaves out the name and address, which must go when the user is deleted.
func changedDetails(before, after local.User) string {
	var changes []string
	note := func(changed bool, text string) {
		if changed {
			changes = append(changes, text)
		}
	}
	note(before.Administrator != after.Administrator, fmt.Sprintf("administrator = %t", after.Administrator))
	note(before.FullName != after.FullName, "name set")
	note(before.Email != after.Email, "email set")
	note(!slices.Equal(before.Roles, after.Roles), fmt.Sprintf("roles = %q", after.Roles))
	return strings.Join(changes, "; ")
}

// SetPassword replaces a local user's password, ends their sessions, and forgets
// their wrong guesses.
func (ac *Actions) SetPassword(ctx context.Context, actor, username, password string) error {
	return ac.change(ctx, actor, username, audit.PasswordChanged, func(a account.Account) error {
		if a.User.Source != local.Name {
			return NotLocal(a.User.Username, a.User.Source)
		}
		hash, err := local.HashPassword(ctx, a.User.LoginName, password)
		if err != nil {
			return err
		}
		if err := ac.Store.SetLocalPassword(ctx, a, hash, ac.Now()); err != nil {
			return err
		}
		return ac.Throttle.Unlock(ctx, a)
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
		return ac.Throttle.Unlock(ctx, a)
	})
}

// Delete removes an account with its factors, sessions and tokens. A directory's
// user gets a new one at their next login.
func (ac *Actions) Delete(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.UserDeleted, func(a account.Account) error {
		if err := ac.Throttle.Unlock(ctx, a); err != nil { // a count of wrong codes never expires
			return err
		}
		return ac.Store.DeleteAccount(ctx, a, ac.Now())
	})
}

// ResetFactors removes a user's second factors, so that they enrol again.
func (ac *Actions) ResetFactors(ctx context.Context, actor, username string) error {
	return ac.change(ctx, actor, username, audit.FactorsReset, func(a account.Account) error {
		if err := ac.Store.Revoke(ctx, a.ID, revocation.FactorsReset, "", ac.Now()); err != nil {
			return err
		}
		return ac.Throttle.Unlock(ctx, a)
	})
}

// ErrOtherNumber refuses to approve a number that the operator has not seen.
const ErrOtherNumber = InvalidError("Nothing was approved, because that is not the number that the backend now gives. Look at the user again.")

// ApprovePhone accepts the number that the user's backend last gave, and returns it.
func (ac *Actions) ApprovePhone(ctx context.Context, actor, user string) (string, error) {
	return ac.ApproveNumber(ctx, actor, user, "")
}

// ApproveNumber is like ApprovePhone, but approves no number other than the expected one.
func (ac *Actions) ApproveNumber(ctx context.Context, actor, user, expected string) (string, error) {
	a, err := ac.find(ctx, user)
	if err != nil {
		return "", err
	}
	have, err := ac.Auth.Factors.Load(ctx, a.ID, a.User.Properties)
	if err != nil {
		return "", err
	}
	phone := have.Phone()
	number := phone.Unconfirmed
	switch seen, _ := ac.Auth.Factors.Texts.Parse(expected); { // an unreadable one matches nothing
	case phone.Unreadable != nil:
		return "", invalid("Nothing was approved: %v.", phone.Unreadable)
	case number == "":
		return "", InvalidError("No new number awaits approval. One is seen at the user's next try at logging in.")
	case expected != "" && seen != number:
		return "", ErrOtherNumber
	}
	if err := phone.Approve(ctx); err != nil {
		return "", err
	}
	event := a.Event(audit.PhoneApproved)
	event.Detail = number.Masked()
	ac.record(ctx, actor, event)
	return string(number), nil
}
