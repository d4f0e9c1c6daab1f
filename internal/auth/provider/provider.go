// Package provider lets another OpenID provider vouch for users: at the login
// page through [Provider.LoginURL] and [Provider.Redeem], and for APIs through
// [Provider.VerifyToken]. [Logins] follows a login for as long as its sessions last.
//
// Its methods return a [*delegate.Refusal] for what does not hold, and any other
// error if the provider could not be asked.
package provider

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const clockSkew = time.Minute

// Provider is one issuer. It is first contacted when it is needed, so one that is
// down holds up nothing else.
type Provider struct {
	// Name qualifies its users' names, and Label is shown on its button.
	Name, Label string
	Issuer      string

	// Preset is one of [Presets]. If it is empty, the issuer and the name decide.
	Preset string

	// Without a ClientID it has no button, and serves only for bearer tokens.
	ClientID, ClientSecret string

	// Scopes begin with openid. If there are none, the preset chooses.
	Scopes []string

	// NoRefresh leaves its users without re-checks.
	NoRefresh bool

	Mapping

	Client *http.Client
	Now    func() time.Time

	metadata cache[metadata]
	keys     cache[keySet]

	// secretInBody is set once the provider has turned down HTTP Basic.
	secretInBody atomic.Bool
}

// failed names the provider in an error that is no refusal.
func (p *Provider) failed(format string, args ...any) error {
	return fmt.Errorf("provider %s: %w", p.Name, fmt.Errorf(format, args...))
}

func refuse(format string, args ...any) error {
	return delegate.Refuse(delegate.InvalidCredentials, format, args...)
}
