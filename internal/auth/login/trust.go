package login

import (
	"context"
	"crypto/rand"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// TrustedBrowser stands in for the second factor that was proved in it.
type TrustedBrowser struct {
	ID, AccountID string
	Tag           string
	Method        session.Method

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

// trustOffer is the cookie that a login would set, made while the password is at hand.
type trustOffer struct {
	Cookie   string         `json:"cookie,omitempty"`
	Tag      string         `json:"tag,omitempty"`
	Accepted session.Method `json:"accepted,omitempty"`
}

// trustTag covers the password, so that the trust ends even if that is changed in
// the directory. Without the cookie, the tag is no help in guessing it.
func (s *Service) trustTag(accountID, cookie, password string) string {
	return s.Key.For("trusted browser", accountID, cookie, password).Tag()
}

// useTrust lets a trusted browser stand in for its factor, and prepares a new offer.
func (s *Service) useTrust(ctx context.Context, b Browser, p *pending, password string) error {
	if s.Policy.TrustLife == 0 || p.Expired != nil {
		return nil
	}
	p.Trust.Cookie = secret.NewToken()
	p.Trust.Tag = s.trustTag(p.AccountID, p.Trust.Cookie, password)
	if !secret.IsToken(b.Cookies.Trust) || len(p.Proof.Factors) > 0 {
		return nil
	}
	browsers, err := s.trustedBrowsers(ctx, p.AccountID)
	for _, browser := range browsers {
		if secret.Equal(browser.Tag, s.trustTag(p.AccountID, b.Cookies.Trust, password)) {
			p.Proof = p.Proof.With(browser.Method, time.Time{})
			return s.Store.TouchTrustedBrowser(ctx, browser.ID, b.Address, s.Now())
		}
	}
	return err
}

// trustedBrowsers holds them to the present setting, should that be shorter.
func (s *Service) trustedBrowsers(ctx context.Context, accountID string) ([]TrustedBrowser, error) {
	stored, err := s.Store.TrustedBrowsers(ctx, accountID, s.Now())
	var live []TrustedBrowser
	for _, browser := range stored {
		if s.Now().Sub(browser.Created) < s.Policy.TrustLife {
			live = append(live, browser)
		}
	}
	return live, err
}

// trust returns the cookie for a browser that asked to be trusted, or "".
func (s *Service) trust(ctx context.Context, b Browser, p pending) (string, error) {
	if p.Trust.Accepted == "" || p.Trust.Tag == "" {
		return "", nil
	}
	return p.Trust.Cookie, s.Store.TrustBrowser(ctx, TrustedBrowser{
		ID: rand.Text(), AccountID: p.AccountID, Tag: p.Trust.Tag, Method: p.Trust.Accepted,
		Address: b.Address, UserAgent: b.Request.UserAgent(), Created: s.Now(), Expires: s.Now().Add(s.Policy.TrustLife),
	})
}
