package provider

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const (
	// refreshLease outlasts the requests of one refresh.
	refreshLease = 6 * requestTimeout

	// leasePoll is how often a node looks whether another has finished a refresh.
	leasePoll = 50 * time.Millisecond

	// The outcome of a refresh is offered to a store that has failed this often, a second apart.
	returnTries = 600
)

// Login is one login at a provider, as it is stored. All the sessions that come of it share it.
type Login struct {
	ID, AccountID, Provider string

	// Subject and SessionID are the ID token's sub and sid, by which a logout finds it.
	Subject, SessionID string

	// Statement is sealed.
	Statement []byte

	// Refreshes counts those that have succeeded.
	Refreshes int

	// LeasedUntil is when the lease ends, if someone holds it.
	LeasedUntil time.Time
}

// Logout is a provider's word that a user, or one of their sessions, has logged out there.
type Logout struct {
	Provider string

	// Either of these may be empty.
	Subject, SessionID string

	// SubjectID finds the sessions that the first release opened, which have no login.
	SubjectID string

	// Token counts once, and is remembered until it expires.
	Token   secret.Digest
	Expires time.Time
}

// Store keeps logins. One that does not exist is [session.ErrNone].
type Store interface {
	// ProviderAccount returns the account that has the subject's id, unless that has been
	// seen with another stable id, and notes the stable id on it. Otherwise it returns the
	// account with the stable id, or [account.ErrNotFound].
	ProviderAccount(ctx context.Context, provider, stableID, subjectID string) (account.Account, error)

	CreateProviderLogin(ctx context.Context, login Login, now time.Time) error
	ProviderLogin(ctx context.Context, id string) (Login, error)

	// LeaseProviderLogin returns a login if nobody else holds it, and otherwise reports false.
	LeaseProviderLogin(ctx context.Context, id string, now, until time.Time) (Login, bool, error)

	// ReturnProviderLogin stores the statement and the count, and ends the lease. It does
	// nothing if the lease has been returned already, or has passed to someone else.
	ReturnProviderLogin(ctx context.Context, login Login) error

	// EndProviderLogins ends the browsers' sessions that a logout is about, and returns them.
	EndProviderLogins(ctx context.Context, logout Logout) ([]session.Session, error)
}

// Logins keeps what providers have said, and implements [session.Providers].
type Logins struct {
	Store    Store
	Pipeline *delegate.Pipeline
	Audit    *audit.Log
	Logger   *slog.Logger
	Key      secret.Key
	Now      func() time.Time

	providers map[string]*Provider
	rules     map[string]string
	warned    sync.Map // by provider
}

// Add makes a provider known. It must come before any other use.
func (l *Logins) Add(p *Provider) {
	if l.providers == nil {
		l.providers, l.rules = map[string]*Provider{}, map[string]string{}
	}
	rules := fmt.Sprintf("%q %q %q %#v", p.Issuer, p.Preset, p.scopes(), p.Mapping)
	l.providers[p.Name], l.rules[p.Name] = p, secret.Hash(rules).String()[:16]
}

// Rules implements [session.Providers].
func (l *Logins) Rules(source string) string { return l.rules[source] }

// Identify returns the user with the id and the name of their account, and that account,
// which is the zero value for a new user.
func (l *Logins) Identify(ctx context.Context, vouched Vouched) (delegate.Properties, account.Account, error) {
	user := vouched.User
	if user.ID == "" {
		return user, account.Account{}, delegate.Refuse(delegate.InvalidUsername,
			"the provider did not send the claim %s, which identifies its users; see id_claim", l.providers[vouched.Provider].idClaim())
	}
	known, err := l.Store.ProviderAccount(ctx, vouched.Provider, user.ID, vouched.SubjectID)
	if err == nil {
		user.ID = known.User.ID
	} else if !errors.Is(err, account.ErrNotFound) {
		return user, known, err
	}
	// A known user keeps a name that the provider left out, or a token with fewer scopes
	// would get them around a rule that names them. An upgrade renames nobody either.
	namedBySubject := known.User.ID == l.providers[vouched.Provider].Issuer+" "+known.User.LoginName
	if user.Username == "" || vouched.Renames && namedBySubject {
		user.Username = cmp.Or(known.User.LoginName, vouched.Fallback)
	}
	if user.Username == "" {
		return user, known, delegate.Refuse(delegate.InvalidUsername, "the provider did not send the claim that username_claim names")
	}
	return user, known, nil
}

// Keep stores a login, and returns what its sessions must hold.
func (l *Logins) Keep(ctx context.Context, accountID string, vouched Vouched) (session.Vouch, error) {
	vouch, told := session.Vouch{Rules: l.Rules(vouched.Provider)}, vouched.Statement
	if told == nil {
		return vouch, nil
	}
	if told.RefreshToken == "" && !l.providers[vouched.Provider].NoRefresh {
		if _, again := l.warned.LoadOrStore(vouched.Provider, true); !again {
			l.Logger.WarnContext(ctx, "the provider gave no refresh token, so its users are not re-checked; "+
				"allow refresh tokens there and add offline_access to scopes, or write no_refresh", "provider", vouched.Provider)
		}
	}
	login := Login{ID: rand.Text(), AccountID: accountID, Provider: vouched.Provider, Subject: told.Token.text("sub"), SessionID: told.Token.text("sid")}
	if err := l.seal(&login, *told); err != nil {
		return vouch, err
	}
	vouch.Login = login.ID
	return vouch, l.Store.CreateProviderLogin(ctx, login, l.Now())
}

func (l *Logins) seal(login *Login, told Statement) (err error) {
	login.Statement, err = secret.SealJSON(l.Key.For("provider login", login.ID), told)
	return err
}

// open refuses a login that the provider, as it is configured now, did not make.
func (l *Logins) open(login Login) (*Provider, Statement, error) {
	told, err := secret.OpenJSON[Statement](l.Key.For("provider login", login.ID), login.Statement)
	p := l.providers[login.Provider]
	if err == nil && (p == nil || p.Issuer != told.Issuer) {
		err = mustLogIn("the provider has been removed or has another issuer")
	}
	return p, told, err
}

func (l *Logins) load(ctx context.Context, id string) (Login, error) {
	login, err := l.Store.ProviderLogin(ctx, id)
	if errors.Is(err, session.ErrNone) {
		err = mustLogIn("nothing is kept of the login at the provider")
	}
	return login, err
}

func mustLogIn(reason string) error { return delegate.Refuse(delegate.LoginTimeout, "%s", reason) }

// Refresh implements [session.Providers]. One caller at a time holds the refresh token,
// since a provider that rotates them takes a second use for theft.
func (l *Logins) Refresh(ctx context.Context, id string) error {
	seen, err := l.load(ctx, id)
	if err != nil {
		return err
	}
	if p, told, err := l.open(seen); err != nil {
		return err
	} else if told.RefreshToken == "" || p.NoRefresh {
		return delegate.ErrUnsupported
	}
	patience, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for {
		login, mine, err := l.Store.LeaseProviderLogin(ctx, id, l.Now(), l.Now().Add(refreshLease))
		if err != nil {
			return err
		} else if mine {
			// A reload must not cut this short, or the next token would be lost.
			return l.refreshLeased(context.WithoutCancel(ctx), login, login.Refreshes == seen.Refreshes)
		}
		select {
		case <-patience.Done():
			return errors.New("another refresh of the login has not finished")
		case <-time.After(leasePoll):
		}
	}
}

// refreshLeased ends the lease. It asks the provider unless another caller just has.
func (l *Logins) refreshLeased(ctx context.Context, login Login, due bool) error {
	p, told, answer := l.open(login)
	if answer == nil && due {
		told, answer = p.refresh(ctx, told)
		if answer == nil {
			login.Refreshes++
		}
		if err := l.seal(&login, told); err != nil {
			return err
		}
	}
	err := l.Store.ReturnProviderLogin(ctx, login)
	if err != nil {
		go l.returnLater(ctx, login)
	}
	return cmp.Or(answer, err)
}

// returnLater waits for the store, which holds a refresh token that the provider may have
// retired. Using that one would log the user out.
func (l *Logins) returnLater(ctx context.Context, login Login) {
	for range returnTries {
		time.Sleep(time.Second)
		if l.Store.ReturnProviderLogin(ctx, login) == nil {
			return
		}
	}
}

// Apply implements [session.Providers].
func (l *Logins) Apply(ctx context.Context, s *session.Session) (delegate.Result, error) {
	earlier := s.Principal.Result()
	if s.Vouch == (session.Vouch{}) {
		return earlier, nil // the first release kept no claims, so the session stays until the rules change
	}
	login, err := l.load(ctx, s.Vouch.Login)
	if err != nil {
		return delegate.Result{}, err
	}
	p, told, err := l.open(login)
	switch {
	case err != nil:
		return delegate.Result{}, err
	case told.CountedFactor && !p.TrustSecondFactor:
		return delegate.Result{}, mustLogIn("the provider is no longer trusted for second factors")
	case slices.ContainsFunc(p.scopes(), func(scope string) bool { return scope != offlineAccess && !slices.Contains(told.Asked, scope) }):
		return delegate.Result{}, mustLogIn("the login lacks a scope that has been added since")
	}
	vouched, err := p.vouchFor(told)
	if err != nil {
		return delegate.Result{}, err
	}
	user, known, err := l.Identify(ctx, vouched)
	if err != nil {
		return delegate.Result{}, err
	}
	attempt := s.Attempt
	attempt.Recheck = true
	result, err := l.Pipeline.Accept(ctx, attempt, p.Name, user)
	// Only a login may rename an account, since it checks that the name is free.
	if err == nil && (known.ID != s.Principal.Subject() || result.Username != known.User.Username) {
		err = mustLogIn("the user has another name or id at the provider")
	}
	return result, err
}

// LogOut carries out a provider's back-channel logout.
func (l *Logins) LogOut(ctx context.Context, p *Provider, token string, from netip.Addr) error {
	logout, err := p.verifyLogout(ctx, token)
	if err != nil {
		return err
	}
	ended, err := l.Store.EndProviderLogins(ctx, logout)
	for _, s := range ended {
		event := s.Event(audit.Logout)
		event.Address, event.Detail = from, "at the provider"
		l.Audit.Record(ctx, event)
	}
	return err
}
