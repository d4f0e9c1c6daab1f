package caddymodule

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
)

const (
	maxTOTPDrift = 2
	maxTrustLife = 365 * 24 * time.Hour
)

// SecondFactorOptions say who needs a second factor, and which.
type SecondFactorOptions struct {
	// The second factors on offer, of totp, passkey and sms.
	Methods []string `json:"methods"`

	// Asks only the holders of these roles everywhere. Default: everyone is asked.
	Roles []string `json:"roles,omitempty"`

	// Asks for a second factor only where a protect handler or a client requires one.
	Optional bool `json:"optional,omitempty"`

	// How a user enrols their first second factor: at the first_login, or only with an
	// enrolment link, so that a stolen password is not enough. Default: first_login.
	Enrolment string `json:"enrolment,omitempty"`

	// Offers not to ask again in the same browser for this long. Default: off.
	TrustBrowser caddy.Duration `json:"trust_browser,omitempty"`
}

func (a *App) parseSecondFactor(d *caddyfile.Dispenser) error {
	start, o := d.Token(), new(SecondFactorOptions)
	if err := syntax.List(&o.Methods, checkFactor)(d); err != nil {
		return err
	}
	err := syntax.Block{
		"roles":         syntax.List(&o.Roles, nil),
		"optional":      syntax.Flag(&o.Optional),
		"enrolment":     syntax.Text(&o.Enrolment),
		"trust_browser": syntax.Duration(&o.TrustBrowser),
	}.Parse(d, "second_factor")
	if err != nil {
		return err
	}
	a.SecondFactor, err = o, o.check()
	if err != nil {
		return syntax.ErrorAt(start, err)
	}
	return nil
}

func checkFactor(name string) error {
	if mfa.MethodsOf(name).Without(mfa.RecoveryCode) == 0 {
		return fmt.Errorf("there is no second factor %q; write %s", name, factorNames("or"))
	}
	return nil
}

// factorNames lists the second factors that can be offered, the usual one first.
func factorNames(conjunction string) string {
	names := []string{string(mfa.DefaultEnrolment)}
	for _, kind := range mfa.Kinds() {
		if kind.EnrolPage != "" && kind.Method != mfa.DefaultEnrolment {
			names = append(names, string(kind.Method))
		}
	}
	last := len(names) - 1
	return strings.Join(names[:last], ", ") + " " + conjunction + " " + names[last]
}

func (o *SecondFactorOptions) check() error {
	switch {
	case len(o.Methods) == 0:
		return errors.New("second_factor needs one or more of " + factorNames("and"))
	case o.Optional && len(o.Roles) > 0:
		return errors.New("second_factor: roles already makes it optional for everyone else; remove one of roles and optional")
	case !slices.Contains([]string{"", "first_login", "link"}, o.Enrolment):
		return errors.New("second_factor: enrolment must be first_login or link")
	case o.TrustBrowser < 0 || time.Duration(o.TrustBrowser) > maxTrustLife:
		return errors.New("second_factor: trust_browser can be at most 365d")
	}
	return syntax.CheckAll("second_factor", o.Methods, checkFactor)
}

// checkFactorNeeds returns what the rest of the configuration lacks for the methods on offer.
func (a *App) checkFactorNeeds() error {
	var methods mfa.Methods
	if a.SecondFactor != nil {
		methods = mfa.MethodsOf(a.SecondFactor.Methods...)
	}
	switch {
	case methods.Has(mfa.Passkey) && a.URL == "":
		return errors.New("passkeys belong to one site, so they need the option url")
	case methods.Has(mfa.SMS) && len(a.SMSRaw) == 0 && len(a.Hooks) == 0:
		return errors.New("second_factor sms needs a sender; add one such as `sms twilio { … }`, or `sms log` to try it out")
	}
	return nil
}

func (a *App) provisionPolicy() (err error) {
	policy := &a.config.Policy
	policy.LoginsDisabled, policy.Drift = a.DisableLogins, 1
	if a.TOTPDrift != nil {
		policy.Drift = *a.TOTPDrift
		if policy.Drift < 0 || policy.Drift > maxTOTPDrift {
			return fmt.Errorf("totp_drift must be from 0 to %d", maxTOTPDrift)
		}
	}
	policy.DisabledServices, err = servicesNamed(a.DisableServices, services...)
	if err != nil {
		return err
	}

	login := a.config.Sites.Login()
	_, notAnAddress := netip.ParseAddr(login.Hostname())
	hasPasskeys := login != "" && notAnAddress != nil
	policy.Methods = mfa.MethodsOf(mfa.TOTP, mfa.Passkey)
	if !hasPasskeys {
		policy.Methods = mfa.MethodsOf(mfa.TOTP)
	}
	if err := a.checkFactorNeeds(); err != nil || a.SecondFactor == nil {
		return err
	}

	o := a.SecondFactor
	if err := o.check(); err != nil {
		return err
	}
	policy.Methods = mfa.MethodsOf(o.Methods...)
	if policy.Methods.Has(mfa.Passkey) && !hasPasskeys {
		return errors.New("passkeys need a host name in url, not an address")
	}
	policy.Everyone = !o.Optional && len(o.Roles) == 0
	policy.LinksOnly, policy.TrustLife = o.Enrolment == "link", time.Duration(o.TrustBrowser)
	policy.Roles, err = placeholder.ExpandAll("second_factor roles", o.Roles)
	return err
}
