package oauth

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// logoutRequest is a checked request of OpenID Connect RP-Initiated Logout.
type logoutRequest struct {
	ClientName string    `json:"client,omitempty"`
	SessionID  string    `json:"sid,omitempty"` // from the hint
	Onward     string    `json:"onward,omitempty"`
	Started    time.Time `json:"started"`

	// OpenClient is set if anyone could have registered the URI that the user is sent to
	// next.
	OpenClient bool `json:"strange,omitempty"`

	// BadRedirect is set if the client named a URI that we will not send the user to.
	BadRedirect bool `json:"stranded,omitempty"`
}

// logoutEndpoint ends a session at a client's request, and tells the clients of any session
// that has ended.
type logoutEndpoint struct {
	*settings
	key     secret.Key
	clients *clientRegistry
	jwts    *jwtCodec
	report  *reporter
}

func (le *logoutEndpoint) serveLogout(w http.ResponseWriter, r *http.Request) error {
	values, err := parameters(r)
	if err != nil {
		return err
	}
	request, err := le.readLogout(r.Context(), values)
	if err != nil {
		return err
	}
	sealed, err := sealText(le.key.For("logout"), request)
	if err != nil {
		return err
	}
	if r.Method == http.MethodPost {
		// A POST from another site arrives without the session's cookie.
		redirect(w, le.path+logoutPath+"?flow="+sealed)
		return nil
	}

	// Any site can send a browser here. Only the ID token of this very session shows
	// that the user asked.
	login, err := le.config.Host.CurrentLogin(r, Demand{})
	switch {
	case request.SessionID == "" || request.BadRedirect:
	case err == nil && login.SessionID == request.SessionID:
		return le.logOut(w, r, request, login.SessionID)
	case errors.Is(err, ErrNoLogin) && !request.OpenClient:
		return le.logOut(w, r, request, "")
	}
	// Ask the user. A session that could not be checked can still be ended, and so can a
	// half-finished login.
	le.config.Pages.ShowLogout(w, r, LogoutPage{
		Form:       Form{Action: le.path + confirmPath, Fields: map[string]string{"flow": sealed}},
		ClientName: request.ClientName, Username: login.User.Username,
	})
	return nil
}

func (le *logoutEndpoint) readLogout(ctx context.Context, values url.Values) (request logoutRequest, err error) {
	if values.Has("flow") {
		request, err = openText[logoutRequest](le.key.For("logout"), values.Get("flow"))
		if err != nil || le.config.Now().Sub(request.Started) >= flowLife {
			return logoutRequest{Started: le.config.Now()}, nil //nolint:nilerr // The user still wants to log out.
		}
		return request, nil
	}
	request.Started = le.config.Now()
	var c *client
	if id := values.Get("client_id"); id != "" {
		c, err = le.clients.find(ctx, id)
		if errors.Is(err, ErrNotFound) {
			return request, refuse("invalid_client", "no client is registered with the client_id that the application sent")
		} else if err != nil {
			return request, err
		}
	}
	if text := values.Get("id_token_hint"); text != "" {
		hint, err := le.jwts.readHint(ctx, text, c)
		if _, refused := errors.AsType[*refusal](err); refused {
			// Its key may have been dropped since. The user is asked, and not sent on.
			le.config.Logger.WarnContext(ctx, "a logout will not return to the application", "error", err.Error())
			return request, nil
		} else if err != nil {
			return request, err
		}
		c, request.SessionID = hint.client, hint.SessionID
	}
	if c != nil {
		request.ClientName, request.OpenClient = c.display().Name, le.openlyRegistered(c)
	}
	switch uri, state := values.Get("post_logout_redirect_uri"), values.Get("state"); {
	case uri == "":
	case c == nil || !isRegistered(c.PostLogoutRedirectURIs, uri) || len(state) > maxFormBytes:
		le.config.Logger.WarnContext(ctx, "a logout will not return to the application; it needs id_token_hint or client_id, "+
			"a registered post_logout_redirect_uri, and a state of at most 1 KiB", "uri", uri[:min(len(uri), maxURLBytes)])
		request.BadRedirect = true
	case state == "":
		request.Onward = uri
	default:
		request.Onward = withQuery(uri, url.Values{"state": {state}})
	}
	return request, nil
}

func (le *logoutEndpoint) serveLogoutConfirmation(w http.ResponseWriter, r *http.Request) error {
	form, err := ownForm(r)
	if err != nil {
		return err
	}
	request, err := le.readLogout(r.Context(), url.Values{"flow": {form.Get("flow")}})
	if err != nil {
		return err
	}
	login, _ := le.config.Host.CurrentLogin(r, Demand{}) // the logout does not depend on it
	return le.logOut(w, r, request, login.SessionID)
}

// logOut ends the browser's session, whose id is empty if it is not known, and the
// one that the request names.
func (le *logoutEndpoint) logOut(w http.ResponseWriter, r *http.Request, request logoutRequest, sessionID string) error {
	if err := le.config.Host.LogOut(w, r); err != nil {
		return err
	}
	ctx := context.WithoutCancel(r.Context())
	if sessionID != "" {
		le.announceLogout(ctx, sessionID)
	}
	if hinted := request.SessionID; hinted != "" && hinted != sessionID {
		if err := le.endHinted(ctx, hinted); err != nil {
			return err
		}
		le.announceLogout(ctx, hinted)
	}
	le.afterLogout(w, r, request)
	return nil
}

// endHinted returns nil only if the session is surely over.
func (le *logoutEndpoint) endHinted(ctx context.Context, sessionID string) (err error) {
	if ender, ok := le.config.Host.(SessionEnder); ok {
		err = ender.EndSession(ctx, sessionID)
	} else {
		_, err = le.config.Host.User(ctx, sessionID)
		if err == nil {
			return refuseUser(invalidRequest, messages.English("issuer.other_session"))
		}
	}
	if errors.Is(err, ErrNoLogin) {
		return nil
	}
	return err
}

// announceLogout tells a session's clients now, before the browser reaches one of them.
func (le *logoutEndpoint) announceLogout(ctx context.Context, sessionID string) {
	if err := errors.Join(le.schedule(ctx, sessionID), le.deliver(ctx, sessionID)); err != nil {
		le.config.Logger.ErrorContext(ctx, "could not tell clients of a logout", "error", err.Error())
	}
}

func (le *logoutEndpoint) afterLogout(w http.ResponseWriter, r *http.Request, request logoutRequest) {
	if request.Onward != "" {
		redirect(w, request.Onward)
		return
	}
	le.report.showMessage(w, r, http.StatusOK, messages.New("logout.done_title"), messages.New("logout.done"))
}

const (
	logoutTokenLife = 2 * time.Minute
	logoutBatch     = 32

	// The wait doubles from firstRetry, so the last attempt comes after about 11 hours.
	firstRetry        = 10 * time.Second
	maxLogoutAttempts = 13
)

// SessionEnded has the next [Issuer.DeliverLogouts] tell a session's clients that
// it has ended. The host calls it however that came about.
func (is *Issuer) SessionEnded(ctx context.Context, sessionID string) error {
	return is.logouts.schedule(ctx, sessionID)
}

func (le *logoutEndpoint) schedule(ctx context.Context, sessionID string) error {
	return le.config.Store.ScheduleLogouts(ctx, sessionID, le.config.Now())
}

// DeliverLogouts sends the back-channel logouts that are due, and schedules
// another attempt for each that fails. Call it every few seconds, on any nodes.
func (is *Issuer) DeliverLogouts(ctx context.Context) error { return is.logouts.deliver(ctx, "") }

func (le *logoutEndpoint) deliver(ctx context.Context, sessionID string) error {
	for {
		now := le.config.Now()
		// If this node dies, the claim runs out and another takes over.
		due, err := le.config.Store.ClaimLogouts(ctx, sessionID, now, now.Add(time.Minute), logoutBatch)
		if err != nil {
			return err
		}
		var group errgroup.Group
		for _, logout := range due {
			group.Go(func() error { return le.deliverOne(ctx, logout) })
		}
		if err := group.Wait(); err != nil || len(due) < logoutBatch {
			return err
		}
	}
}

func (le *logoutEndpoint) deliverOne(ctx context.Context, logout LogoutRecord) error {
	c, err := le.clients.find(ctx, logout.ClientID)
	if err == nil && c.BackchannelLogoutURI != "" {
		err = le.postLogout(ctx, c, logout)
	}
	switch {
	case err == nil || errors.Is(err, ErrNotFound):
	case logout.Attempts < maxLogoutAttempts:
		le.config.Logger.WarnContext(ctx, "a back-channel logout failed and will be tried again", "client", logout.ClientID, "error", err.Error())
		return le.config.Store.PostponeLogout(context.WithoutCancel(ctx), logout, le.config.Now().Add(firstRetry<<(logout.Attempts-1)))
	default:
		le.config.Logger.ErrorContext(ctx, "a back-channel logout failed for the last time", "client", logout.ClientID, "error", err.Error())
	}
	return le.config.Store.DeleteLogout(context.WithoutCancel(ctx), logout)
}

// postLogout follows OpenID Connect Back-Channel Logout, section 2.4.
func (le *logoutEndpoint) postLogout(ctx context.Context, c *client, logout LogoutRecord) error {
	now := le.config.Now()
	token, _, err := le.jwts.sign(ctx, c, c.IDTokenAlgorithm, typeLogout, claimSet{
		"iss": le.config.URL, "aud": c.ID, "sub": logout.Subject, "sid": logout.SessionID,
		"iat": now.Unix(), "exp": now.Add(logoutTokenLife).Unix(), "jti": rand.Text(),
		"events": claimSet{"http://schemas.openid.net/event/backchannel-logout": claimSet{}},
	})
	if err != nil {
		return err
	}
	token, err = le.jwts.encrypt(ctx, c, c.IDTokenKeyAlgorithm, c.IDTokenContentAlgorithm, token)
	if err != nil {
		return err
	}
	return le.clients.fetcher(c).Post(ctx, c.BackchannelLogoutURI, url.Values{"logout_token": {token}})
}
