// Package sqlbackend checks passwords against a table in PostgreSQL or SQLite,
// with your own queries. It reads bcrypt, Argon2 and PBKDF2 hashes.
//
//	backend, err := sqlbackend.New(sqlbackend.Config{
//		Driver:     sqlbackend.SQLite,
//		Source:     "/var/lib/shop/shop.db",
//		LoginQuery: "SELECT id, name AS username, password_hash FROM users WHERE lower(name) = @username",
//	})
//
// It sets no limit on guesses; that is the caller's job.
package sqlbackend

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/password"
)

const (
	maxRoles         = 10_000
	minPasswordChars = 8

	// closeGrace is longer than a login can take, so that a reload interrupts none.
	closeGrace = time.Minute
)

// Backend is a database of users. It is safe for concurrent use.
type Backend struct {
	config Config
	db     *database
}

// New checks the configuration. It connects to nothing, and creates no file.
func New(config Config) (*Backend, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	db, err := open(config)
	if err != nil {
		return nil, err
	}
	return &Backend{config, db}, nil
}

// Close closes the idle connections. Calls work for a minute more. The error is
// always nil.
func (b *Backend) Close() error {
	b.db.pool.SetMaxIdleConns(0)
	time.AfterFunc(closeGrace, func() { _ = b.db.pool.Close() })
	return nil
}

// Authenticate is [Backend.Find] followed by the candidate's Verify.
func (b *Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	candidate, err := b.Find(ctx, attempt)
	if err != nil {
		return delegate.Properties{}, err
	}
	return candidate.Verify(ctx)
}

// Find runs the login query.
func (b *Backend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	user, err := b.byName(ctx, attempt.Username)
	if err != nil {
		return delegate.Candidate{}, err
	}
	return delegate.Candidate{Key: user.ID, Verify: func(ctx context.Context) (delegate.Properties, error) {
		if _, err := user.verify(ctx, attempt.Password); err != nil {
			return delegate.Properties{}, err
		}
		properties, err := b.withRoles(ctx, user)
		if err == nil && user.mustChange {
			err = delegate.Refuse(delegate.PasswordChangeRequired, "the row is marked for a change of password")
		}
		return properties, err
	}}, nil
}

// LookUp runs the look-up query, or returns [delegate.ErrUnsupported].
func (b *Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	if b.config.LookUpQuery == "" {
		return delegate.Properties{}, delegate.ErrUnsupported
	}
	user, err := b.one(ctx, "lookup_query", b.config.LookUpQuery, parameters{"id": id})
	switch {
	case isWrongType(err):
		return delegate.Properties{}, delegate.Refuse(delegate.UnknownUser, "%v", err)
	case err != nil:
		return delegate.Properties{}, err
	case user.ID != id:
		return delegate.Properties{}, fmt.Errorf("lookup_query was given the id %q and found %q; it needs the id column of login_query", id, user.ID)
	case user.disabled:
		return delegate.Properties{}, user.barred()
	}
	return b.withRoles(ctx, user)
}

// ChangePassword stores a hash of the same form and cost as the old one, or
// returns [delegate.ErrUnsupported].
func (b *Backend) ChangePassword(ctx context.Context, id string, attempt delegate.Attempt, newPassword string) error {
	if b.config.PasswordQuery == "" {
		return delegate.ErrUnsupported
	}
	user, err := b.byName(ctx, attempt.Username)
	if err != nil {
		return err
	}
	if user.ID != id {
		return delegate.Refuse(delegate.InvalidUsername, "the name belongs to another account")
	}
	old, err := user.verify(ctx, attempt.Password)
	switch {
	case err != nil:
		return err
	case !isText(newPassword) || utf8.RuneCountInString(newPassword) < minPasswordChars:
		return &delegate.PolicyError{Message: messages.English("policy.min_ordinary_characters", "Count", minPasswordChars)}
	case delegate.NormalizeName(newPassword) == delegate.NormalizeName(user.Username):
		return &delegate.PolicyError{Message: messages.English("policy.same_as_username")}
	}
	values := user.keys()
	values["old_hash"] = user.hash
	values["hash"], err = old.Rehash(ctx, newPassword)
	if errors.Is(err, password.ErrTooLong) {
		return &delegate.PolicyError{Message: messages.English("policy.too_long_for_bcrypt")}
	} else if err != nil {
		return err
	}
	if err := b.db.changeOneRow(ctx, b.config.PasswordQuery, values); err != nil {
		return fmt.Errorf("password_query: %w", err)
	}
	return nil
}

// Lacks implements [delegate.Partial].
func (b *Backend) Lacks(ability delegate.Ability) bool {
	return ability == delegate.SupplyingRoles && b.config.RolesQuery == "" || ability == delegate.ChangingPasswords && b.config.PasswordQuery == ""
}

func isText(s string) bool { return s != "" && utf8.ValidString(s) && !strings.ContainsRune(s, 0) }

func (b *Backend) byName(ctx context.Context, typed string) (row, error) {
	switch {
	case b.config.LoginQuery == "":
		return row{}, delegate.Refuse(delegate.UnknownUser, "the backend has no login_query, and supplies only roles")
	case !isText(strings.TrimSpace(typed)):
		return row{}, delegate.Refuse(delegate.InvalidUsername, "the name is empty or not plain text")
	}
	return b.one(ctx, "login_query", b.config.LoginQuery, parameters{"username": delegate.NormalizeName(typed)}, hashColumn)
}

func (b *Backend) one(ctx context.Context, option, query string, values parameters, needed ...string) (row, error) {
	found, err := b.db.read(ctx, query, values, 1)
	switch {
	case err != nil && !isUnwritable(err):
		return row{}, fmt.Errorf("%s: %w", option, err)
	case len(found.rows) == 0:
		return row{}, delegate.Refuse(delegate.UnknownUser, "%s found no row", option)
	case len(found.rows) > 1:
		return row{}, delegate.Refuse(delegate.InvalidUsername, "%s found more than one row", option)
	}
	user, err := readRow(found.columns, found.rows[0], needed...)
	if err != nil {
		return row{}, fmt.Errorf("%s: %w", option, err)
	}
	return user, nil
}

// verify returns the hash that the password matches.
func (r row) verify(ctx context.Context, typed string) (password.Foreign, error) {
	switch {
	case typed == "" || strings.ContainsRune(typed, 0):
		// bcrypt and HMAC both read some texts with a NUL as shorter ones.
		return nil, delegate.Refuse(delegate.InvalidCredentials, "the password is empty or holds a NUL character")
	case r.hash == "" || r.hash[0] == '!' || r.hash == "*":
		return nil, delegate.Refuse(delegate.InvalidPassword, "the user has no password")
	}
	hash, err := password.ParseForeign(r.hash)
	if err != nil {
		return nil, fmt.Errorf("user %s: %w", r.ID, err)
	}
	right, err := hash.Verify(ctx, typed)
	switch {
	case err != nil:
		return nil, err
	case !right:
		return nil, delegate.Refuse(delegate.InvalidPassword, "wrong password")
	}
	return hash, r.barred()
}

func (b *Backend) withRoles(ctx context.Context, user row) (delegate.Properties, error) {
	if b.config.RolesQuery != "" {
		membership, err := b.roles(ctx, user.keys())
		if err != nil {
			return delegate.Properties{}, err
		}
		user.Roles, user.UnknownRoles = membership.Roles, membership.UnknownRoles
	}
	if delegate.DistinctName(user.Username) != user.ID && !user.hasID {
		user.ID = "" // an id derived from a look-alike name could be another user's
	}
	return user.Properties, nil
}

var (
	_ delegate.Finder           = (*Backend)(nil)
	_ delegate.Looker           = (*Backend)(nil)
	_ delegate.MembershipSource = (*Backend)(nil)
	_ delegate.PasswordChanger  = (*Backend)(nil)
)
