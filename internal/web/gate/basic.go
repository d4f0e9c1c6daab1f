package gate

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/accesstoken"
	"github.com/gatehouse-auth/gatehouse/internal/auth/firstfactor"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func (a *authenticator) byBasic(r *http.Request, req *site.Request, rule *Rule, encoded string) (*Caller, error) {
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err == nil && !utf8.Valid(decoded) {
		decoded, err = charmap.ISO8859_1.NewDecoder().Bytes(decoded) // as older clients send it
	}
	username, password, ok := strings.Cut(string(decoded), ":")
	switch {
	case err != nil || !ok:
		return nil, a.refuse(r.Context(), req, "the Basic credentials are malformed")
	case accesstoken.Is(password):
		return a.byAccessToken(r.Context(), req, password)
	case accesstoken.Is(username):
		// Tools put a token there too, and as a name it would be logged.
		return a.byAccessToken(r.Context(), req, username)
	}

	// A long request outlives the memory of its login, and then logs in again.
	request := r.Clone(context.WithoutCancel(r.Context()))
	var find func(ctx context.Context) (*Caller, error)
	find = func(ctx context.Context) (*Caller, error) {
		var since time.Time
		if rule.MaxAge > 0 {
			since = a.Now().Add(-rule.MaxAge / 2) // the client can prove itself again at once
		}
		found, err := a.remembered(ctx, claimantAt(req, "user "+username), encoded, since, func() (*session.Session, error) {
			return a.Logins.ByPassword(ctx, login.DirectRequest{
				Request:  firstfactor.Request{HTTP: request, Service: delegate.Basic, Application: string(req.Origin), Address: req.Address},
				Username: username, Password: password, Expires: a.Now().Add(min(rememberLife, a.Sessions.Checker.Interval)),
				Need: session.Need{SecondFactor: rule.SecondFactor},
			})
		})
		if err != nil {
			return nil, err
		}
		return &Caller{Session: found, Proof: found.Proof, Service: delegate.Basic, again: find}, nil
	}
	return find(r.Context())
}

func (a *authenticator) byAccessToken(ctx context.Context, req *site.Request, token string) (*Caller, error) {
	found, err := a.Tokens.Use(ctx, token, req.Origin, req.Address)
	if errors.Is(err, session.ErrNone) {
		return nil, a.refuse(ctx, req, "the personal access token is unknown, expired or revoked")
	} else if err != nil {
		return nil, err
	}
	return a.sessionCaller(found, delegate.Basic), nil
}
