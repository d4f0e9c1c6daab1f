package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/revocation"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// errNoSession means that a session has ended, or never was.
var errNoSession = errors.New("no such session; it may have ended already")

// Session is the session of a browser or of a token.
type Session struct {
	ID        string `json:"id"`
	AccountID string `json:"account_id"`
	Username  string `json:"username"`

	// Kind is browser, personal_token, client_tokens, or credentials for Basic and the like.
	Kind string `json:"kind"`

	// Name is that of the device, the token, the client or the way in.
	Name    string     `json:"name"`
	Address netip.Addr `json:"address,omitzero"`
	Proof   string     `json:"proof"`

	Started  time.Time `json:"started"`
	LastUsed time.Time `json:"last_used,omitzero"`
	Expires  time.Time `json:"expires"`
}

// SessionQuery picks sessions.
type SessionQuery struct {
	User string `json:"user,omitempty"`

	// Kind is "browser", or "token" for all others.
	Kind string `json:"kind,omitempty"`
	Paging
}

// Sessions lists live sessions, the latest first. A page may be short and yet have a next.
func (ac *Actions) Sessions(ctx context.Context, query SessionQuery) (page Page[Session], _ error) {
	size, err := query.size(query.User)
	if err != nil {
		return page, err
	}
	manager := ac.SessionManager
	search := session.Search{
		Browsers: query.Kind == "browser", Detached: query.Kind == "token",
		Now: ac.Now(), StartedAfter: ac.Now().Add(-manager.Limits.Lifetime), Limit: size + 1,
	}
	if query.Kind != "" && !search.Browsers && !search.Detached {
		return page, invalid("The kind of session must be browser or token.")
	}
	if query.After != "" {
		var milli int64
		milli, search.BeforeID, err = parseTimedPlace(query.After)
		if err != nil {
			return page, err
		}
		search.BeforeStart = time.UnixMilli(milli)
	}
	if query.User != "" {
		a, err := ac.find(ctx, query.User)
		if err != nil {
			return page, err
		}
		search.AccountID = a.ID
	}
	rows, err := ac.Store.SearchSessions(ctx, search)
	page = pageOf(rows, size, ac.describeSession, func(l session.Listed) string { return timedPlace(l.Started.UnixMilli(), l.ID) })
	page.Items = slices.DeleteFunc(page.Items, func(s Session) bool { return s.ID == "" })
	return page, err
}

// describeSession returns the zero value for a session that has been idle too long.
func (ac *Actions) describeSession(l session.Listed) Session {
	live := ac.SessionManager.Live([]session.Session{l.Session})
	if len(live) == 0 {
		return Session{}
	}
	s := Session{
		ID: l.ID, AccountID: l.Principal.Subject(), Username: l.Principal.Username(), Address: l.Attempt.Address,
		Proof: l.Proof.String(), Started: l.Started, Expires: l.Expires,
	}
	switch {
	case !l.Detached():
		s.Kind, s.Name = "browser", session.DeviceName(l.UserAgent).String()
		s.LastUsed, s.Expires = live[0].LastSeen, l.Started.Add(ac.SessionManager.Limits.Lifetime)
	case l.TokenName != "":
		s.Kind, s.Name, s.LastUsed = "personal_token", l.TokenName, l.TokenUsed
	case l.ClientID != "":
		s.Kind, s.Name = "client_tokens", l.ClientID
	default:
		s.Kind, s.Name = "credentials", cmp.Or(l.Attempt.Application, string(l.Attempt.Service))
	}
	return s
}

func (ac *Actions) findSession(ctx context.Context, id string) (session.Session, error) {
	if !isPlainText(id) {
		return session.Session{}, errNoSession
	}
	found, err := ac.Store.SessionByID(ctx, id)
	if errors.Is(err, session.ErrNone) {
		err = errNoSession
	}
	return found, err
}

// EndSession ends one session, and the tokens that depend on it.
func (ac *Actions) EndSession(ctx context.Context, actor, id string) error {
	found, err := ac.findSession(ctx, id)
	if err == nil {
		err = ac.SessionManager.EndByID(ctx, id)
	}
	if err != nil {
		return err
	}
	event := found.Event(audit.SessionsEnded)
	event.Detail = "one, begun " + found.Started.UTC().Format(time.RFC3339)
	ac.record(ctx, actor, event)
	return nil
}

// EndSessions ends all of a user's sessions and tokens, and the trust in their browsers.
func (ac *Actions) EndSessions(ctx context.Context, actor, user string) error {
	return ac.change(ctx, actor, user, audit.SessionsEnded, func(a account.Account) error {
		return ac.Store.Revoke(ctx, a.ID, revocation.EndSessions, "", ac.Now())
	})
}

// EndAllSessions is [Actions.EndSessions] for every user. It goes on if its caller hangs up.
func (ac *Actions) EndAllSessions(ctx context.Context, actor string) error {
	ctx = context.WithoutCancel(ctx)
	event := audit.Event{Kind: audit.SessionsEnded, Detail: "everyone's"}
	err := ac.Store.EndAllSessions(ctx, ac.Now())
	if err != nil {
		event.Detail += ", but the store failed before all had ended"
	}
	ac.record(ctx, actor, event)
	return err
}

// Consent is a client that a user has used, and that may hold tokens of theirs.
type Consent struct {
	ClientID string    `json:"client_id"`
	Name     string    `json:"name"`
	Scopes   []string  `json:"scopes"`
	Since    time.Time `json:"since"`
}

func (ac *Actions) consents(ctx context.Context, accountID string) ([]Consent, error) {
	consents := []Consent{}
	if ac.Issuer == nil {
		return consents, nil
	}
	found, err := ac.Issuer.Issuer.Consents(ctx, accountID)
	for _, c := range found {
		consents = append(consents, Consent{c.Client.ID, c.Client.Name, scopeNames(c.Scopes), c.Since})
	}
	return consents, err
}

func scopeNames(scopes []oauth.Scope) []string {
	names := make([]string, len(scopes))
	for i, scope := range scopes {
		names[i] = scope.Name
	}
	return names
}

// RevokeClient ends the tokens that a client holds for a user, and forgets their consent.
func (ac *Actions) RevokeClient(ctx context.Context, actor, user, clientID string) error {
	a, err := ac.find(ctx, user)
	if err != nil {
		return err
	}
	consents, err := ac.consents(ctx, a.ID)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(consents, func(c Consent) bool { return c.ClientID == clientID }) {
		return fmt.Errorf("%w: %q is not among those that %s has used", errNoClient, clientID, a.User.Username)
	}
	if err := ac.Issuer.Issuer.RevokeConsent(ctx, a.ID, clientID); err != nil {
		return err
	}
	event := a.Event(audit.ConsentRevoked)
	event.Application = audit.ClientPrefix + clientID
	ac.record(ctx, actor, event)
	return nil
}
