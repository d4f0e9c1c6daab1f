package firstfactor

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/outage"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// refusalInterval hides why a password was refused. An unknown name is refused faster than
// a wrong password, so every refusal is delayed to the next multiple of this.
const refusalInterval = 500 * time.Millisecond

// Credentials runs the get_credentials hooks, and returns the attempt to go on with. They
// run for typed credentials too, or typing would get around a hook that denies.
func (c *Checker) Credentials(ctx context.Context, r Request, typed delegate.Credentials) (delegate.Attempt, error) {
	attempt := r.Attempt()
	attempt.Username, attempt.Password, attempt.Domain = typed.Username, typed.Password, typed.Domain
	if page, err := url.Parse(r.Page); err == nil && r.Page != "" {
		ctx = delegate.WithPage(ctx, page)
	}
	ask := func() (err error) {
		attempt, err = c.Pipeline.Credentials(ctx, r.HTTP, attempt)
		return err
	}
	var err error
	// The hook sees no form, but it does see a password or a program's key in a header.
	if (r.Service == delegate.Basic || r.HTTP.Header.Get("Authorization") != "") && c.HasCredentialsHook() {
		err = c.Throttle.AddressOnly(ctx, r.Address, ask)
	} else {
		err = ask()
	}
	return attempt, c.failedAs(ctx, r.Event(audit.Event{Username: typed.Username}), delegate.Result{}, err)
}

// HasCredentialsHook reports whether there is a get_credentials hook.
func (c *Checker) HasCredentialsHook() bool {
	return slices.ContainsFunc(c.Pipeline.Hooks, func(h delegate.Hooks) bool { return h.GetCredentials != nil })
}

// ByPassword checks a password, or a name that a hook supplied without one. A password
// that is right and must be changed is accepted, with [Accepted.Expired] set.
func (c *Checker) ByPassword(ctx context.Context, r Request, attempt delegate.Attempt) (Accepted, error) {
	began := c.Now()
	var byOutageHash atomic.Bool
	result, verdict := c.authenticate(outage.Watch(ctx, &byOutageHash), r, attempt)
	mustChange := c.leadsToChange(result, attempt, verdict)
	user, err := Accepted{
		User: result, Attempt: attempt, Began: began, Proof: session.Proof{Passwordless: attempt.Password == ""}, ByOutageHash: byOutageHash.Load(),
	}, withAdvice(verdict)
	if verdict == nil || mustChange {
		user, err = c.accept(ctx, r, user, result)
	}
	if err != nil {
		return Accepted{}, c.refusePassword(ctx, r, user, verdict, err)
	}
	if mustChange {
		user.Expired, user.ExpiredMessage = []byte(attempt.Password), delegate.MessageOf(verdict)
		_ = c.Audit.Failed(ctx, user.Event(r, ""), verdict) // returns its argument
	}
	return user, nil
}

// leadsToChange reports whether a verdict asks for a new password that can be set here.
// Otherwise the refusal stands.
func (c *Checker) leadsToChange(result delegate.Result, attempt delegate.Attempt, verdict error) bool {
	return delegate.ReasonOf(verdict) == delegate.PasswordChangeRequired && attempt.Password != "" && c.Pipeline.MayChangePassword(result.Source)
}

// withAdvice gives a demand for a new password, which cannot be set here, a message for the
// user if it has none. It returns any other error as it is.
func withAdvice(verdict error) error {
	refusal, ok := errors.AsType[*delegate.Refusal](verdict)
	if !ok || refusal.Reason != delegate.PasswordChangeRequired || refusal.Message != "" {
		return verdict
	}
	return &delegate.Refusal{Reason: refusal.Reason, Detail: refusal.Detail, Message: messages.English("password.expired_elsewhere")}
}

// refusePassword audits err and delays it. If the backend's verdict is that the account is
// disabled or expired, it also ends everything that the user holds.
func (c *Checker) refusePassword(ctx context.Context, r Request, user Accepted, verdict, err error) error {
	guessed := c.guessedAccount(ctx, user.User, user.Attempt.Username)
	// That a name is unknown says nothing of the account, which may have been renamed.
	if guessed.ID != "" && user.User.Source != "" && account.Bars(verdict) && delegate.ReasonOf(verdict) != delegate.UnknownUser {
		err = cmp.Or(c.Store.Revoke(ctx, guessed.ID, revocation.Bar, "", user.Began), err)
	}
	event := r.Event(audit.Event{AccountID: cmp.Or(user.AccountID, guessed.ID), Username: user.Attempt.Username, Backend: user.User.Source})
	err = c.failedAs(ctx, event, user.User, err)
	c.DelayRefusal(user.Began, err)
	return err
}

// DelayRefusal waits, if err is a refusal, so that its timing says nothing of its cause.
func (c *Checker) DelayRefusal(began time.Time, err error) {
	if delegate.ReasonOf(err) != "" {
		c.Sleep(refusalInterval - c.Now().Sub(began)%refusalInterval)
	}
}

// guessedAccount returns the account that a failed attempt was meant for, or the zero value.
func (c *Checker) guessedAccount(ctx context.Context, result delegate.Result, typed string) account.Account {
	name := delegate.NormalizeName(typed)
	if result.Source != "" && result.LoginName != "" {
		name, _ = c.Pipeline.AccountName(result.Source, result.LoginName) // a bad name matches nothing
	}
	a, _ := c.Store.AccountByKey(ctx, result.Source, cmp.Or(result.ID, result.Key), name) // a failure leaves the zero value
	return a
}

// authenticate runs the pipeline under the throttle.
func (c *Checker) authenticate(ctx context.Context, r Request, attempt delegate.Attempt) (delegate.Result, error) {
	err := c.Door.CheckService(attempt.Service)
	if attempt.Service == delegate.Console {
		err = cmp.Or(err, c.Door.CheckService(delegate.Browser)) // its session opens applications too
	}
	if err != nil {
		return delegate.Result{}, err
	}
	var result delegate.Result
	err = c.Throttle.Password(ctx, c.throttled(ctx, r, attempt), func(limit delegate.Guard) (err error) {
		result, err = c.Pipeline.Authenticate(ctx, attempt, limit)
		if delegate.ReasonOf(err) == delegate.UnknownUser && r.CheckDomain != nil {
			return cmp.Or(r.CheckDomain(result.Domain), err)
		}
		return err
	})
	return result, err
}

// throttled returns an attempt as the throttle sees it.
func (c *Checker) throttled(ctx context.Context, r Request, attempt delegate.Attempt) throttle.Attempt {
	name := c.Pipeline.TypedName(attempt)
	return throttle.Attempt{
		Name: name, Address: r.Address, HasPassword: attempt.Password != "", CheckDomain: r.CheckDomain,
		SeenByHook: slices.ContainsFunc(c.Pipeline.Hooks, func(h delegate.Hooks) bool { return h.BeforeBackend != nil }),
		Browser:    c.Browsers.recognise(ctx, r.BrowserCookie, name),
	}
}

// DryRun checks a password as a login would, but saves no account and audits nothing. The
// get_credentials hooks need a request, and do not run. The result names the backend even
// with an error.
func (c *Checker) DryRun(ctx context.Context, r Request, typed delegate.Credentials) (Accepted, error) {
	attempt := r.Attempt()
	attempt.Username, attempt.Password, attempt.Domain, attempt.DryRun = typed.Username, typed.Password, typed.Domain, true
	result, err := c.authenticate(context.WithoutCancel(ctx), r, attempt)

	user := Accepted{User: result, Attempt: r.Attempt(), Began: c.Now()}
	user.Attempt.Username, user.Attempt.Domain = result.LoginName, result.Domain
	if c.leadsToChange(result, attempt, err) {
		user.Expired = []byte{}
	} else if err != nil {
		return user, err
	}
	a, err := c.Store.AccountByKey(ctx, result.Source, result.ID, "")
	if err != nil && !errors.Is(err, account.ErrNotFound) {
		return user, err
	}
	user.AccountID = a.ID
	if _, err := c.Accounts.Holder(ctx, result, a.ID); err != nil {
		return user, err
	}
	return user, c.admit(ctx, r, a, result)
}
