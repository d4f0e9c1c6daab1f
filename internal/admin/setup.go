package admin

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/onetime"
)

// SetupLinkLife is how long a link in the log can be used.
const SetupLinkLife = time.Hour

func (ac *Actions) setupTokens() onetime.Box[struct{}] {
	return onetime.Box[struct{}]{Kind: onetime.Setup, Life: SetupLinkLife, Store: ac.Store, Key: ac.Key, Now: ac.Now}
}

// setupOpen stays false once there has been an administrator. Deleting the last
// one must not turn the log into a way in again.
func (ac *Actions) setupOpen(ctx context.Context) (bool, error) {
	if !ac.OfferSetup {
		return false, nil
	}
	had, err := ac.Store.HadAdministrator(ctx)
	return err == nil && !had, err
}

// SetupLink returns a new link that creates the first administrator, or "" if
// there is to be none.
func (ac *Actions) SetupLink(ctx context.Context) (string, error) {
	if open, err := ac.setupOpen(ctx); !open {
		return "", err
	}
	token, err := ac.setupTokens().Put(ctx, "", struct{}{})
	if err != nil {
		return "", err
	}
	return ac.Pages.Setup(ac.Sites.Entrance(), token), nil
}

// CheckSetupToken returns [onetime.ErrGone] unless the token can be used.
func (ac *Actions) CheckSetupToken(ctx context.Context, token string) error {
	open, err := ac.setupOpen(ctx)
	if err != nil {
		return err
	}
	if !open {
		return onetime.ErrGone
	}
	_, err = ac.setupTokens().Peek(ctx, token)
	return err
}

// CreateFirstAdministrator uses a token. Its success ends every token at once;
// a mistake in the details leaves the token as it was.
func (ac *Actions) CreateFirstAdministrator(ctx context.Context, token string, from netip.Addr, details delegate.Properties, password string) error {
	if err := ac.CheckSetupToken(ctx, token); err != nil {
		return err
	}
	_, err := ac.addUser(context.WithValue(ctx, addressKey{}, from), "setup link", NewUser{
		Username: details.Username, FullName: details.FullName, Email: details.Email,
		Password: password, Roles: []string{"admin"}, Administrator: true,
	}, true)
	if errors.Is(err, local.ErrSetUp) {
		return onetime.ErrGone
	}
	return err
}
