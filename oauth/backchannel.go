package oauth

import (
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	logoutTokenLife = 2 * time.Minute
	logoutBatch     = 32

	// The wait doubles from firstRetry, so the last attempt comes after about 11 hours.
	firstRetry        = 10 * time.Second
	maxLogoutAttempts = 13
)

// noteSession records that a client is to be told when a browser's session ends.
func (is *Issuer) noteSession(ctx context.Context, d *deal) error {
	if d.client.BackchannelLogoutURI == "" {
		return nil
	}
	return is.config.Store.AddLogout(ctx, LogoutRecord{SessionID: d.grant.SID, ClientID: d.client.ID, Subject: d.grant.subject()})
}

// SessionEnded has the next [Issuer.DeliverLogouts] tell a session's clients that
// it has ended. The host calls it however that came about.
func (is *Issuer) SessionEnded(ctx context.Context, sessionID string) error {
	return is.config.Store.ScheduleLogouts(ctx, sessionID, is.config.Now())
}

// DeliverLogouts sends the back-channel logouts that are due, and schedules
// another attempt for each that fails. Call it every few seconds, on any nodes.
func (is *Issuer) DeliverLogouts(ctx context.Context) error { return is.deliverLogouts(ctx, "") }

func (is *Issuer) deliverLogouts(ctx context.Context, sessionID string) error {
	for {
		now := is.config.Now()
		// If this node dies, the claim runs out and another takes over.
		due, err := is.config.Store.ClaimLogouts(ctx, sessionID, now, now.Add(time.Minute), logoutBatch)
		if err != nil {
			return err
		}
		var group errgroup.Group
		for _, logout := range due {
			group.Go(func() error { return is.deliverLogout(ctx, logout) })
		}
		if err := group.Wait(); err != nil || len(due) < logoutBatch {
			return err
		}
	}
}

func (is *Issuer) deliverLogout(ctx context.Context, logout LogoutRecord) error {
	c, err := is.client(ctx, logout.ClientID)
	if err == nil && c.BackchannelLogoutURI != "" {
		err = is.postLogout(ctx, c, logout)
	}
	switch {
	case err == nil || errors.Is(err, ErrNotFound):
	case logout.Attempts < maxLogoutAttempts:
		is.config.Logger.WarnContext(ctx, "a back-channel logout failed and will be tried again", "client", logout.ClientID, "error", err.Error())
		return is.config.Store.PostponeLogout(context.WithoutCancel(ctx), logout, is.config.Now().Add(firstRetry<<(logout.Attempts-1)))
	default:
		is.config.Logger.ErrorContext(ctx, "a back-channel logout failed for the last time", "client", logout.ClientID, "error", err.Error())
	}
	return is.config.Store.DeleteLogout(context.WithoutCancel(ctx), logout)
}

// postLogout follows OpenID Connect Back-Channel Logout, section 2.4.
func (is *Issuer) postLogout(ctx context.Context, c *client, logout LogoutRecord) error {
	now := is.config.Now()
	token, _, err := is.sign(ctx, c, c.IDTokenAlgorithm, typeLogout, claimSet{
		"iss": is.config.URL, "aud": c.ID, "sub": logout.Subject, "sid": logout.SessionID,
		"iat": now.Unix(), "exp": now.Add(logoutTokenLife).Unix(), "jti": rand.Text(),
		"events": claimSet{"http://schemas.openid.net/event/backchannel-logout": claimSet{}},
	})
	if err != nil {
		return err
	}
	if token, err = is.encrypt(ctx, c, c.IDTokenKeyAlgorithm, c.IDTokenContentAlgorithm, token); err != nil {
		return err
	}
	return is.fetcher(c).Post(ctx, c.BackchannelLogoutURI, url.Values{"logout_token": {token}})
}
