// Package auth wires the packages below it, which together decide who a user is and
// where they may enter.
package auth

import (
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
	"github.com/gatehouse-auth/gatehouse/internal/auth/selfservice"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/phone"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// Policy is what the operator asks of logins.
type Policy struct {
	admission.Terms

	// LinksOnly asks for an operator's link to enrol a second factor, if the user has none
	// or only weaker ones.
	LinksOnly bool

	// TrustLife is how long a browser may be trusted. Zero means not at all.
	TrustLife time.Duration

	// Drift is how many TOTP steps a phone's clock may be off by.
	Drift int
}

// TextPolicy says how codes are sent by SMS.
type TextPolicy = phone.Policy

// Store is all that the packages need of the store.
type Store interface {
	accesstoken.Store
	admission.Store
	enrolment.Store
	firstfactor.Store
	login.Store
	login.TrustStore
	mfa.Store
}

// Config is what the services are made from.
type Config struct {
	Policy Policy
	Texts  TextPolicy

	// Name is the installation's. LoginSite may be empty.
	Name      string
	LoginSite site.Origin

	IsAdministrator func(delegate.Principal) bool

	// Demanded returns the sets of second factors that rules name.
	Demanded func() []mfa.Methods

	Pipeline  *delegate.Pipeline
	Providers *provider.Logins
	Accounts  account.Register
	Sessions  *session.Manager
	Throttle  *throttle.Throttle
	Store     Store
	Audit     *audit.Log
	Key       secret.Key
	Now       func() time.Time
	Sleep     func(time.Duration)
}

// Services are the parts that the layers above pick from.
type Services struct {
	Door        *admission.Door
	FirstFactor *firstfactor.Checker
	Factors     *mfa.Service
	Links       *enrolment.Links
	Logins      *login.Flow
	Direct      *login.Direct
	SelfService *selfservice.Service
	Tokens      *accesstoken.Service
}

// New returns the services of one configuration.
func New(c Config) Services {
	var s Services
	recorder := &firstfactor.Recorder{Log: c.Audit, Accounts: c.Store, Key: c.Key}
	trusted := &login.TrustedBrowsers{Life: c.Policy.TrustLife, Store: c.Store, Key: c.Key, Now: c.Now}

	s.Door = admission.New(admission.Config{Terms: c.Policy.Terms, Pipeline: c.Pipeline, Store: c.Store, IsAdministrator: c.IsAdministrator, Now: c.Now})
	s.FirstFactor = &firstfactor.Checker{
		Door: s.Door, Pipeline: c.Pipeline, Providers: c.Providers, Accounts: c.Accounts, Store: c.Store, Throttle: c.Throttle, Audit: recorder, Now: c.Now, Sleep: c.Sleep,
		Browsers: &firstfactor.KnownBrowsers{Pipeline: c.Pipeline, Store: c.Store, Throttle: c.Throttle, Key: c.Key, Recheck: c.Sessions.Checker.CheckAccount},
	}
	s.Factors = mfa.New(mfa.Config{
		Offered: c.Policy.Methods, LinksOnly: c.Policy.LinksOnly, Demanded: c.Demanded, Name: c.Name, LoginSite: string(c.LoginSite),
		Drift: c.Policy.Drift, Texts: c.Texts, Hooks: c.Pipeline, Store: c.Store, Throttle: c.Throttle, Audit: c.Audit, Key: c.Key, Now: c.Now,
	})
	s.Links = &enrolment.Links{Store: c.Store, Key: c.Key, Now: c.Now}

	logins := login.Config{
		FirstFactor: s.FirstFactor, Factors: s.Factors, Links: s.Links, Trusted: trusted,
		Door: s.Door, Sessions: c.Sessions, Store: c.Store, Audit: recorder, Key: c.Key, Now: c.Now,
	}
	s.Logins, s.Direct = &login.Flow{Config: logins}, &login.Direct{Config: logins}
	s.SelfService = &selfservice.Service{
		Factors: s.Factors, FirstFactor: s.FirstFactor, Trusted: trusted, Sessions: c.Sessions, Door: s.Door, Store: c.Store, Audit: recorder, Now: c.Now,
	}
	s.Tokens = &accesstoken.Service{
		Store: c.Store, Sessions: c.Sessions, Door: s.Door, Pipeline: c.Pipeline, Audit: recorder, Now: c.Now,
		Admit: s.Logins.Admit, RequireFresh: s.SelfService.RequireFresh,
	}
	return s
}
