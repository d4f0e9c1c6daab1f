package oauth

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	pushedPrefix = "urn:ietf:params:oauth:request_uri:"
	pushedLife   = 90 * time.Second
	// maxPending bounds a client's pushed requests, and its waiting devices.
	maxPending = 2000
)

// servePush follows RFC 9126.
func (is *Issuer) servePush(w http.ResponseWriter, r *http.Request) error {
	c, form, err := is.clientRequest(r)
	if err != nil {
		return err
	}
	if form.Get("request_uri") != "" {
		return refuse(invalidRequest, "a pushed request cannot have a request_uri")
	}
	if err := is.limitStart(r, c); err != nil {
		return err
	}
	if form, err = is.withObject(r, c, form); err != nil {
		return err
	}
	to, err := newReply(c, form)
	if err != nil {
		return err
	}
	f, err := is.newFlow(r.Context(), c, to, form)
	if err != nil {
		return err
	}
	sealed, err := secret.SealJSON(is.key.For("pushed request"), f)
	if err != nil {
		return err
	}
	uri, now := pushedPrefix+secret.NewToken(), is.config.Now()
	value := ValueRecord{Hash: is.valueHash("pushed", c.ID, uri), Bucket: c.bucket("pushed"), Sealed: sealed, Expires: now.Add(pushedLife)}
	if err := is.config.Store.PutValue(r.Context(), value, maxPending, now); err != nil {
		return tooMany(err)
	}
	return writeJSON(w, http.StatusCreated, claimSet{"request_uri": uri, "expires_in": int(pushedLife.Seconds())})
}

func (is *Issuer) takePushed(ctx context.Context, c *client, uri string) (*flow, error) {
	sealed, err := is.config.Store.TakeValue(ctx, is.valueHash("pushed", c.ID, uri), is.config.Now())
	if errors.Is(err, ErrNotFound) {
		return nil, refuse(invalidURI, "the request has expired or has been used. Go back to the application and start again")
	} else if err != nil {
		return nil, err
	}
	f, err := secret.OpenJSON[*flow](is.key.For("pushed request"), sealed)
	if err == nil {
		f.deal = &deal{client: c, grant: f.Grant}
	}
	return f, err
}

// bucket names the limit that a client's pending values share. Clients that
// register themselves share one, since anyone may be able to add more of them.
func (c *client) bucket(kind string) string {
	if c.Source == SelfRegistered {
		return kind
	}
	return kind + " " + c.ID
}

func tooMany(err error) error {
	if errors.Is(err, ErrFull) {
		return refuse(unavailable, "too many requests are waiting; try again shortly").withStatus(http.StatusTooManyRequests)
	}
	return err
}
