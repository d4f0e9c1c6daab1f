package oauth

import (
	"context"
	"encoding/base64"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	// flowLife is how long a login page can be left open.
	flowLife = 12 * time.Hour

	// decisionTime is how long the user has between a login that had to be recent
	// and the end of the flow, and between ValidateUser and the consent.
	decisionTime = 15 * time.Minute

	// maxFlowBytes keeps a URL within what proxies allow in a request line.
	maxFlowBytes = 7800

	maxFormBytes = 1024
)

// flow is an authorization that is under way in a browser. It is carried, sealed, in the
// URL, so each tab has its own and unauthenticated requests store nothing.
type flow struct {
	Grant   *grant    `json:"grant"`
	Started time.Time `json:"started"`

	// The answer goes to the Reply, or to a Device.
	Reply  reply          `json:"reply,omitzero"`
	Device *pendingDevice `json:"device,omitempty"`

	// The login must be Fresh, made after the flow started, or no older than MaxAge
	// if that is set. Recent is set if the client asked for either.
	Recent bool          `json:"recent,omitempty"`
	Fresh  bool          `json:"fresh,omitempty"`
	MaxAge time.Duration `json:"max_age,omitempty"`
	Level  Level         `json:"level,omitzero"`
	Hinted string        `json:"hinted,omitempty"` // the subject of id_token_hint

	// Asked is set once the user has been sent to log in, from the Browser with
	// this hash. Accepted is set if the login page took their consent too.
	Asked    bool   `json:"asked,omitempty"`
	Browser  string `json:"browser,omitempty"`
	Accepted bool   `json:"accepted,omitempty"`

	// Validated is the grant after ValidateUser, while the consent page is open.
	// ValidatedRoles is the digest of the roles that the hook saw.
	Validated      *grant    `json:"validated,omitempty"`
	ValidatedAt    time.Time `json:"validated_at,omitzero"`
	ValidatedRoles []byte    `json:"validated_roles,omitempty"`

	*authorization `json:"-"`
}

func (f *flow) asksFor(part string) bool {
	return slices.Contains(strings.Fields(f.Grant.Parameters["response_type"]), part)
}

func (f *flow) prompted(value string) bool {
	return f.Device == nil && slices.Contains(strings.Fields(f.Grant.Parameters["prompt"]), value)
}

// demand returns what the flow needs of a login. Ages count from the start of the flow, so
// that time spent on the pages does not force another login. That start is taken as at
// most decisionTime ago, so a saved link gains no more than that.
func (f *flow) demand(now time.Time) Demand {
	demand := Demand{Recent: f.Recent || f.Fresh, SecondFactor: f.client.SecondFactor || f.Level.SecondFactor}
	from := f.Started
	if latest := now.Add(-decisionTime).Truncate(time.Millisecond); latest.After(from) {
		from = latest
	}
	if f.Fresh {
		demand.Since = from
	} else if f.MaxAge > 0 {
		demand.Since = from.Add(-f.MaxAge)
	}
	return demand
}

func sealText[T any](key secret.Key, value T) (string, error) {
	sealed, err := secret.SealJSON(key, value)
	return base64.RawURLEncoding.EncodeToString(sealed), err
}

func openText[T any](key secret.Key, text string) (value T, _ error) {
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return value, err
	}
	return secret.OpenJSON[T](key, sealed)
}

// flowURI returns the path and query at which a flow goes on.
func (az *authorizer) flowURI(path string, f *flow) (string, error) {
	bare := *f
	bare.Validated, bare.ValidatedAt, bare.ValidatedRoles = nil, time.Time{}, nil
	text, err := sealText(az.key.For("flow"), bare)
	if len(text) > maxFlowBytes {
		return "", refuse(invalidRequest, "the request, with what hooks add before the login, is too long to travel in a URL")
	}
	return az.path + path + "?flow=" + text, err
}

func flowExpired() error {
	return refuseUser(invalidRequest, messages.English("issuer.page_expired"))
}

func (az *authorizer) openFlow(ctx context.Context, text string) (*flow, error) {
	f, err := openText[*flow](az.key.For("flow"), text)
	if err != nil || az.config.Now().Sub(f.Started) >= flowLife {
		return nil, flowExpired()
	}
	c, err := az.clients.find(ctx, f.Grant.ClientID)
	if errors.Is(err, ErrNotFound) {
		return nil, flowExpired()
	} else if err != nil {
		return nil, err
	}
	// The configuration may have changed since the flow began.
	f.authorization = &authorization{client: c, grant: f.Grant}
	if !az.allowsGrant(c, f.Grant.Type) || az.lostAudience(f.authorization) != "" || f.Device == nil &&
		(!isRegistered(c.RedirectURIs, f.Reply.URI) || !slices.Contains(c.ResponseTypes, sortedWords(f.Grant.Parameters["response_type"]))) {
		return nil, flowExpired()
	}
	az.dropWithdrawn(f.authorization)
	return f, nil
}

func (az *authorizer) flowText(returnTo string) (string, bool) {
	return strings.CutPrefix(returnTo, az.path+continuePath+"?flow=")
}

// LoginPrompt is what a login page can show of the request that led to it.
type LoginPrompt struct {
	Client ClientDisplay

	// Scopes are what the client asks for, for a page that takes consent too.
	Scopes []Scope

	// LoginHint is the name that the client suggests.
	LoginHint string

	// Cancel is a link that tells the client access_denied.
	Cancel string
}

// LoginPrompt returns the prompt for a returnTo that [Host.AskToLogIn] was given,
// and false for any other text.
func (is *Issuer) LoginPrompt(ctx context.Context, returnTo string) (LoginPrompt, bool) {
	return is.authorizer.loginPrompt(ctx, returnTo)
}

func (az *authorizer) loginPrompt(ctx context.Context, returnTo string) (LoginPrompt, bool) {
	text, ok := az.flowText(returnTo)
	f, err := az.openFlow(ctx, text)
	if !ok || err != nil {
		return LoginPrompt{}, false
	}
	return LoginPrompt{
		Client: f.client.display(), Scopes: az.consents.describe(ctx, az.consents.items(f.authorization)), LoginHint: f.Grant.Parameters["login_hint"],
		Cancel: az.path + cancelPath + "?flow=" + text,
	}, true
}

// WithLoginFields returns a returnTo that carries a login form's fields named p_*,
// up to 1 KiB of them, to the hooks. A field "decision" with the value "accept"
// stands for the consent page. Any other text than a returnTo comes back as it is.
// The host must be a [BrowserTagger].
func (is *Issuer) WithLoginFields(returnTo string, fields url.Values) string {
	return is.authorizer.withLoginFields(returnTo, fields)
}

func (az *authorizer) withLoginFields(returnTo string, fields url.Values) string {
	text, ok := az.flowText(returnTo)
	f, err := openText[*flow](az.key.For("flow"), text)
	if !ok || err != nil {
		return returnTo
	}
	form, changed := map[string]string{}, fields.Has("decision")
	maps.Copy(form, f.Grant.Form)
	for field := range fields {
		if name, ok := strings.CutPrefix(field, "p_"); ok && isWord(name) && isText(fields.Get(field)) {
			form[name], changed = fields.Get(field), true
		}
	}
	if !changed {
		return returnTo
	}
	f.Grant.Form = form
	if fields.Has("decision") {
		f.Accepted = fields.Get("decision") == "accept"
	}
	size := 0
	for name, value := range form {
		size += len(name) + len(value)
	}
	uri, err := az.flowURI(continuePath, f)
	if err != nil || size > maxFormBytes {
		az.config.Logger.Warn("the login form's p_ fields are too long, so hooks get none of them", "limit", maxFormBytes)
		return returnTo
	}
	return uri
}
