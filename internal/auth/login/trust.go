package login

import (
	"context"
	"crypto/rand"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

// TrustedBrowser is a browser in which the user need not prove their second factor again.
type TrustedBrowser struct {
	ID, AccountID string
	Tag           string
	Method        mfa.Method

	Address   netip.Addr
	UserAgent string

	Created, LastSeen, Expires time.Time
}

// TrustStore keeps trusted browsers.
type TrustStore interface {
	TrustBrowser(ctx context.Context, browser TrustedBrowser) error
	TrustedBrowsers(ctx context.Context, accountID string, now time.Time) ([]TrustedBrowser, error)
	TouchTrustedBrowser(ctx context.Context, id string, address netip.Addr, now time.Time) error
	DistrustBrowser(ctx context.Context, accountID, id string) error
}

// TrustedBrowsers lets users skip their second factor in a browser that they have marked.
type TrustedBrowsers struct {
	// Life is how long a browser stays trusted. Zero turns the feature off.
	Life  time.Duration
	Store TrustStore
	Key   secret.Key
	Now   func() time.Time
}

// trustOffer is the cookie that a login sets if the user asks. It is made at the first
// factor, since the password is not kept.
type trustOffer struct {
	Cookie   string     `json:"cookie,omitempty"`
	Tag      string     `json:"tag,omitempty"`
	Accepted mfa.Method `json:"accepted,omitempty"`
}

// tag includes the password, so that the trust ends when that is changed, even in the
// directory. Without the cookie, the tag does not help to guess the password.
func (t *TrustedBrowsers) tag(accountID, cookie, password string) string {
	return t.Key.For("trusted browser", accountID, cookie, password).Tag()
}

// use adds a trusted browser's factor to the login's proof, and prepares a new offer.
func (t *TrustedBrowsers) use(ctx context.Context, r Request, p *pending, password string) error {
	if t.Life == 0 || p.Expired != nil {
		return nil
	}
	p.Trust.Cookie = secret.NewToken()
	p.Trust.Tag = t.tag(p.AccountID, p.Trust.Cookie, password)
	if !secret.IsToken(r.TrustCookie) || len(p.Proof.Factors) > 0 {
		return nil
	}
	browsers, err := t.List(ctx, p.AccountID)
	for _, browser := range browsers {
		if secret.Equal(browser.Tag, t.tag(p.AccountID, r.TrustCookie, password)) {
			p.Proof = p.Proof.With(browser.Method, time.Time{})
			return t.Store.TouchTrustedBrowser(ctx, browser.ID, r.Address, t.Now())
		}
	}
	return err
}

// List returns a user's browsers. If Life has been shortened, it applies to them all.
func (t *TrustedBrowsers) List(ctx context.Context, accountID string) ([]TrustedBrowser, error) {
	stored, err := t.Store.TrustedBrowsers(ctx, accountID, t.Now())
	var live []TrustedBrowser
	for _, browser := range stored {
		if t.Now().Sub(browser.Created) < t.Life {
			live = append(live, browser)
		}
	}
	return live, err
}

// add trusts the browser if the user asked for that, and returns its cookie or "".
func (t *TrustedBrowsers) add(ctx context.Context, r Request, p *pending) (string, error) {
	if p.Trust.Accepted == "" || p.Trust.Tag == "" {
		return "", nil
	}
	return p.Trust.Cookie, t.Store.TrustBrowser(ctx, TrustedBrowser{
		ID: rand.Text(), AccountID: p.AccountID, Tag: p.Trust.Tag, Method: p.Trust.Accepted,
		Address: r.Address, UserAgent: r.HTTP.UserAgent(), Created: t.Now(), Expires: t.Now().Add(t.Life),
	})
}

// Forget ends the trust in one of a user's browsers.
func (t *TrustedBrowsers) Forget(ctx context.Context, accountID, id string) error {
	return t.Store.DistrustBrowser(ctx, accountID, id)
}
