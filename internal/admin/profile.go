package admin

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

const (
	recentEvents   = 10
	recentSessions = 20
)

// Profile is all that is known of one user.
type Profile struct {
	User

	// Obstacles are what would keep them from logging in now.
	Obstacles []Obstacle      `json:"obstacles"`
	Locks     []throttle.Lock `json:"locks,omitempty"`

	// LastRefusal is set if no login has succeeded since.
	LastRefusal *Event `json:"last_refusal,omitempty"`

	// These are as the backend gave them at the last login or check.
	BackendID  string              `json:"backend_id"`
	Domain     string              `json:"domain,omitempty"`
	Comment    string              `json:"comment,omitempty"`
	StartPage  string              `json:"start_page,omitempty"`
	Attributes map[string][]string `json:"attributes,omitempty"`

	// Local is a local user's details as they are stored, before any hook.
	Local *NewUser `json:"local,omitempty"`

	Enrolled        []Factor `json:"enrolled"`
	RecoveryCodes   int      `json:"recovery_codes"`
	TrustedBrowsers int      `json:"trusted_browsers"`

	// NewPhone is a number from the backend that awaits approval, and OldPhone the one,
	// if any, that it would replace.
	NewPhone string `json:"new_phone,omitempty"`
	OldPhone string `json:"old_phone,omitempty"`

	// Link is the user's enrolment link, if one still works.
	Link *Link `json:"enrolment_link,omitempty"`

	Applications []Admission `json:"applications"`
	Sessions     []Session   `json:"sessions"`
	MoreSessions bool        `json:"more_sessions,omitempty"`
	Consents     []Consent   `json:"consents"`
	Events       []Event     `json:"events"`

	operatorStatus operatorStatus
}

// Factor is a second factor, with nothing of its secret.
type Factor struct {
	Method mfa.Method `json:"method"`
	Name   string     `json:"name"`

	// Created is zero for a number that the backend gives.
	Created time.Time `json:"created,omitzero"`
}

// Profile gathers what is known of a user, and asks their backend about them.
func (ac *Actions) Profile(ctx context.Context, user string) (Profile, error) {
	a, err := ac.find(ctx, user)
	if err != nil {
		return Profile{}, err
	}
	p := Profile{
		User: ac.userOf(a), BackendID: a.User.ID, Domain: a.User.Domain, Comment: a.User.Comment,
		StartPage: a.User.StartApp + a.User.StartPath, Attributes: a.User.Attributes,
	}
	p.operatorStatus, err = ac.operatorStatusOf(ctx, a)
	if err != nil {
		return Profile{}, err
	}
	p.Grants, p.Administrator = p.operatorStatus.grants.Names(), p.operatorStatus.grants.Has(Administrator)
	p.Applications = ac.admissions(ctx, p.operatorStatus.current, a.Disabled, func(err error) string {
		event := audit.Event{}.Because(err)
		return cmp.Or(event.Detail, Explain(event.Reason), "It could not be checked.") // an empty text would read as admitted
	})
	for _, add := range []func(context.Context, *Profile, account.Listed) error{ac.addLocalRow, ac.addFactors, ac.addActivity, ac.addObstacles} {
		if err := add(ctx, &p, a); err != nil {
			return Profile{}, err
		}
	}
	return p, nil
}

// predictedSession returns the session that a user's login in a browser would open.
func predictedSession(user delegate.Principal) *session.Session {
	return &session.Session{Principal: user, Attempt: delegate.Attempt{Service: delegate.Browser, Username: user.Result().LoginName, Domain: user.Domain()}}
}

// admissions says whether each application's front page would open to a user.
func (ac *Actions) admissions(ctx context.Context, user delegate.Principal, disabled bool, explain func(error) string) []Admission {
	applicant := admission.Applicant{Session: predictedSession(user), Disabled: disabled}
	admissions := []Admission{}
	for _, origin := range ac.Sites.Applications() {
		answer := Admission{Origin: origin}
		if err := ac.MayOpen(ctx, applicant, site.Target{Origin: origin, URI: "/"}); err != nil {
			answer.Refusal = explain(err)
		}
		admissions = append(admissions, answer)
	}
	return admissions
}

func (ac *Actions) addLocalRow(ctx context.Context, p *Profile, a account.Listed) error {
	if a.User.Source != local.Name {
		return nil
	}
	row, err := ac.Store.LocalUserByID(ctx, a.User.ID)
	p.Local = &NewUser{Username: row.Username, FullName: row.FullName, Email: row.Email, Roles: row.Roles, Administrator: row.Administrator}
	return err
}

func (ac *Actions) addFactors(ctx context.Context, p *Profile, a account.Listed) error {
	have, err := ac.Auth.Factors.Load(ctx, a.ID, a.User.Properties)
	if err != nil {
		return err
	}
	security, err := ac.Auth.SelfService.SecurityOf(ctx, a.ID, have)
	p.Enrolled = []Factor{}
	for _, f := range security.Factors {
		p.Enrolled = append(p.Enrolled, Factor{f.Method, f.Name, f.Created})
	}
	if security.Number != "" {
		p.Enrolled = append(p.Enrolled, Factor{Method: mfa.SMS, Name: security.Number})
	}
	p.RecoveryCodes, p.TrustedBrowsers = security.RecoveryCodes, len(security.TrustedBrowsers)
	if have.Phone().Unconfirmed != "" {
		p.OldPhone, p.NewPhone = string(have.Phone().Confirmed), string(have.Phone().Unconfirmed)
	}
	links, linkErr := ac.linksOf(ctx, linkUser(a.Account))
	if len(links) > 0 && !a.Former {
		p.Link = &links[0]
	}
	return errors.Join(err, linkErr)
}

func (ac *Actions) addActivity(ctx context.Context, p *Profile, a account.Listed) error {
	sessions, sessionsErr := ac.Sessions(ctx, SessionQuery{User: a.ID, Paging: Paging{Limit: recentSessions}})
	consents, consentsErr := ac.consents(ctx, a.ID)
	events, eventsErr := ac.searchEvents(ctx, audit.Search{AccountIDs: []string{a.ID}, Limit: recentEvents})
	p.Sessions, p.MoreSessions, p.Consents, p.Events = sessions.Items, sessions.Next != "", consents, events.Items

	isAttempt := func(e Event) bool {
		return e.Kind == audit.Login || e.Kind == audit.LoginRefused || e.Kind == audit.LoginUnavailable || e.Kind == audit.TextFailed
	}
	if i := slices.IndexFunc(p.Events, isAttempt); i >= 0 && p.Events[i].Kind != audit.Login {
		p.LastRefusal = &p.Events[i]
	}
	return errors.Join(sessionsErr, consentsErr, eventsErr)
}
