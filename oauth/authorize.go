package oauth

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// authorizer takes a browser through a flow: the login, the consent, and the answer to the
// client or the device.
type authorizer struct {
	*settings
	key       secret.Key
	admission *admission
	clients   *clientRegistry
	consents  *consentRecords
	devices   *deviceRequests
	hooks     *hookRunner
	minter    *minter
	report    *reporter
	requests  *requestReader
	tokens    *tokenRecords
	values    *valueRecords
}

func (az *authorizer) serveAuthorize(w http.ResponseWriter, r *http.Request) error {
	values, err := parameters(r)
	if err != nil {
		return err
	}
	c, err := az.clients.find(r.Context(), values.Get("client_id"))
	if errors.Is(err, ErrNotFound) {
		return refuse("invalid_client", "no client is registered with the client_id that the application sent")
	} else if err != nil {
		return err
	}
	if uri := values.Get("request_uri"); strings.HasPrefix(uri, pushedPrefix) {
		f, err := az.requests.takePushed(r.Context(), c, uri)
		if err != nil {
			return err
		}
		return az.begin(w, r, f, true)
	}

	merged, failure := az.requests.withObject(r, c, values)
	if failure == nil {
		values = merged
	}
	to, err := newReply(c, values)
	if err != nil {
		return cmp.Or(failure, err)
	}
	if failure == nil && c.RequirePushedRequest {
		failure = refuse(invalidRequest, "the client %s must push its requests", c.ID)
	}
	var f *flow
	if failure == nil {
		f, failure = az.requests.newFlow(r.Context(), c, to, values)
	}
	if failure != nil {
		return az.refuseEarly(w, r, c, to, failure)
	}
	return az.begin(w, r, f, r.Method == http.MethodPost)
}

// refuseEarly reports an error before anyone has logged in. If anyone could have
// registered the redirect URI, the error is shown here, since redirecting would make the
// issuer an open redirector (RFC 9700, section 4.11.2).
func (az *authorizer) refuseEarly(w http.ResponseWriter, r *http.Request, c *client, to reply, failure error) error {
	if az.openlyRegistered(c) {
		return failure
	}
	az.sendError(w, r, to, failure)
	return nil
}

// begin starts a flow. With redirectFirst, it first redirects to the flow's own URL,
// because a POST from another site comes without the session's cookie, and a pushed
// request cannot be loaded twice.
func (az *authorizer) begin(w http.ResponseWriter, r *http.Request, f *flow, redirectFirst bool) error {
	f.Started = az.config.Now().Truncate(time.Millisecond)
	var uri string
	err := az.hooks.run(r.Context(), f.authorization, beforeAuthenticate)
	if err == nil {
		uri, err = az.flowURI(continuePath, f)
	}
	switch {
	case err != nil && f.Device == nil:
		return az.refuseEarly(w, r, f.client, f.Reply, err)
	case err != nil:
		return az.fail(w, r, f, err)
	case redirectFirst:
		redirect(w, uri)
		return nil
	}
	return az.advance(w, r, f)
}

func (az *authorizer) serveContinue(w http.ResponseWriter, r *http.Request) error {
	f, err := az.openFlow(r.Context(), r.URL.Query().Get("flow"))
	if err != nil {
		return err
	}
	return az.advance(w, r, f)
}

func (az *authorizer) serveCancel(w http.ResponseWriter, r *http.Request) error {
	f, err := az.openFlow(r.Context(), r.URL.Query().Get("flow"))
	if err != nil {
		return err
	}
	// A client can obtain this link itself and pass it around, so it counts as the user's
	// decision only when it is followed from our own page.
	switch site := r.Header.Get("Sec-Fetch-Site"); {
	case site == "" || site == "same-origin":
		return az.fail(w, r, f, errDeclined)
	case f.Device == nil:
		return az.refuseEarly(w, r, f.client, f.Reply, errDeclined)
	}
	return flowExpired()
}

var errDeclined = refuse(accessDenied, "the user declined")

// advance takes a flow as far as it can go without the user.
func (az *authorizer) advance(w http.ResponseWriter, r *http.Request, f *flow) error {
	login, err := az.currentLogin(r, f)
	if errors.Is(err, ErrNoLogin) {
		return az.askToLogIn(w, r, f)
	} else if err != nil {
		return az.fail(w, r, f, err)
	}
	if !f.Asked || f.Browser == "" || !secret.Equal(f.Browser, az.browserHash(w, r)) {
		f.Grant.Form, f.Accepted = nil, false
	}
	// The flow keeps the grant as it was, in case it must start over as another user.
	f.grant = new(*f.Grant)
	f.logIn(login)
	f.grant.SessionReused = login.Time.Before(f.Started) || !f.Asked
	if f.Level.ACR != "" {
		f.grant.Proof.ACR = f.Level.ACR
	}
	if err := az.admission.admitBrowser(r, f); err != nil {
		return az.notAdmitted(w, r, f, err)
	}
	if admitter, ok := az.config.Host.(Admitter); ok {
		if err := admitter.Admit(r, login.SessionID, f.client.ID); err != nil {
			return az.fail(w, r, f, err)
		}
	}
	if err := az.admission.validate(r, f.authorization, validateUser); err != nil {
		return az.fail(w, r, f, err)
	}
	if subject := f.grant.subject(); f.Hinted != "" && f.Hinted != subject || !f.Grant.Requested.IDToken["sub"].accepts(subject) {
		if f.Asked && f.Fresh {
			return az.fail(w, r, f, refuse(loginRequired, "another user is logged in than the one that the client asked for"))
		}
		return az.startOver(w, r, f)
	}
	return az.seekConsent(w, r, f)
}

// currentLogin asks the host for the login, and checks again that it meets the demand.
func (az *authorizer) currentLogin(r *http.Request, f *flow) (Login, error) {
	if f.Fresh && !f.Asked {
		return Login{}, ErrNoLogin
	}
	demand := f.demand(az.config.Now())
	login, err := az.config.Host.CurrentLogin(r, demand)
	if err == nil && (!login.meets(demand) || login.User.Subject == "" || login.SessionID == "") {
		return Login{}, errors.New("the host returned a login that is incomplete or does not meet the demand")
	}
	return login, err
}

func (az *authorizer) browserHash(w http.ResponseWriter, r *http.Request) string {
	if tagger, ok := az.config.Host.(BrowserTagger); ok {
		if tag := tagger.BrowserTag(w, r); tag != "" {
			return secret.Hash(tag).String()
		}
	}
	return ""
}

func (az *authorizer) askToLogIn(w http.ResponseWriter, r *http.Request, f *flow) error {
	if f.prompted("none") {
		return az.fail(w, r, f, refuse(loginRequired, "the user is not logged in as the client requires"))
	}
	// Whatever an earlier login page added may be someone else's.
	f.Asked, f.Browser, f.Grant.Form, f.Accepted = true, az.browserHash(w, r), nil, false
	uri, err := az.flowURI(continuePath, f)
	if err != nil {
		return az.fail(w, r, f, err)
	}
	az.config.Host.AskToLogIn(w, r, f.demand(az.config.Now()), uri)
	return nil
}

// startOver asks for a new login, whatever the user has.
func (az *authorizer) startOver(w http.ResponseWriter, r *http.Request, f *flow) error {
	f.Fresh, f.Started, f.Grant.ID = true, az.config.Now().Truncate(time.Millisecond), rand.Text()
	return az.askToLogIn(w, r, f)
}

// finish issues the response once the user has consented. The caller has admitted the
// user.
func (az *authorizer) finish(w http.ResponseWriter, r *http.Request, f *flow) error {
	if f.Fresh {
		// Spend the flow, or the Back button could turn one fresh login into any number of
		// authorizations.
		if err := az.values.useOnce(r.Context(), f.Started.Add(flowLife), "flow", f.Grant.ID); errors.Is(err, ErrUsed) {
			return az.startOver(w, r, f)
		} else if err != nil {
			return az.fail(w, r, f, err)
		}
	}
	f.grant.ID = rand.Text() // the same page may be sent twice
	f.grant.Roles = az.roleHashesOf(f.user)
	agreed := &authorization{client: f.client, grant: new(*f.grant), user: f.user}
	err := az.admission.validate(r, f.authorization, afterAuthenticate)
	if err == nil {
		err = az.consents.remember(r, agreed)
	}
	if err == nil && f.Device != nil {
		return az.devices.approve(w, r, f)
	}
	var response url.Values
	if err == nil {
		response, err = az.respond(r, f)
		if f.asksFor("token") || f.asksFor("id_token") {
			az.report.observe(GrantImplicit, err)
		}
	}
	if err != nil {
		return az.fail(w, r, f, err)
	}
	az.send(w, r, f.Reply, response)
	return nil
}

// respond makes what the response type asks for.
func (az *authorizer) respond(r *http.Request, f *flow) (_ url.Values, err error) {
	ctx, now, g := r.Context(), az.config.Now(), f.grant
	members, issuance, expires := claimSet{}, Issuance{}, now
	if f.asksFor("token") {
		members, issuance.Access, err = az.minter.mintAccess(ctx, f.authorization, now)
		if err != nil {
			return nil, err
		}
		expires = issuance.Access.Expires
	}
	if f.asksFor("code") {
		code, t := secret.NewToken(), token{Kind: codeToken, Grant: *g, Issued: now, Expires: now.Add(az.lifetimes(f.client).Code)}
		issuance.Next, err = az.tokens.seal(hash(code), t)
		if err != nil {
			return nil, err
		}
		members["code"] = code
		if t.Expires.After(expires) {
			expires = t.Expires
		}
	}
	if f.asksFor("id_token") {
		if err := az.minter.addIDToken(ctx, f.authorization, members, now); err != nil {
			return nil, err
		}
	}
	if err := az.noteSession(ctx, f.authorization); err != nil {
		return nil, err
	}
	issuance.Grant = g.record(expires)
	if expires.After(now) {
		err = az.config.Store.SaveTokens(ctx, issuance)
	}
	response := url.Values{}
	for name, member := range members {
		if encoded, ok := member.(json.RawMessage); ok {
			member = plainText(encoded)
		}
		response.Set(name, fmt.Sprint(member))
	}
	return response, err
}

// noteSession records that a client is to be told when a browser's session ends.
func (az *authorizer) noteSession(ctx context.Context, d *authorization) error {
	if d.client.BackchannelLogoutURI == "" {
		return nil
	}
	return az.config.Store.AddLogout(ctx, LogoutRecord{SessionID: d.grant.SID, ClientID: d.client.ID, Subject: d.grant.subject()})
}

// fail ends a flow by telling its client.
func (az *authorizer) fail(w http.ResponseWriter, r *http.Request, f *flow, failure error) error {
	if f.Device != nil {
		return az.devices.deny(w, r, f, failure)
	}
	if !errors.Is(failure, errDeclined) && az.consents.unapprovedOpenClient(r.Context(), f.authorization) {
		return failure
	}
	az.sendError(w, r, f.Reply, failure)
	return nil
}

func (az *authorizer) sendError(w http.ResponseWriter, r *http.Request, to reply, failure error) {
	public := az.report.publicError(r, failure)
	az.send(w, r, to, url.Values{"error": {public.Code}, "error_description": {public.Description}})
}

func (az *authorizer) send(w http.ResponseWriter, r *http.Request, to reply, response url.Values) {
	response.Set("iss", az.config.URL) // RFC 9207
	if to.State != "" {
		response.Set("state", to.State)
	}
	switch {
	case to.Mode == "form_post" && checkWebURL(to.URI) == nil:
		postToClient(w, r, to.URI, response)
	case to.Mode == "query":
		redirect(w, withQuery(to.URI, response))
	default:
		redirect(w, to.URI+"#"+response.Encode())
	}
}

// notAdmitted answers a browser for which admitBrowser returned an error.
func (az *authorizer) notAdmitted(w http.ResponseWriter, r *http.Request, f *flow, err error) error {
	switch {
	case !errors.Is(err, ErrNoLogin):
		return az.fail(w, r, f, err)
	case f.Asked && f.Fresh:
		return az.fail(w, r, f, refuseUser(loginRequired, messages.English("issuer.login_not_enough")))
	}
	// Ask for a fresh login. Otherwise the host would return the same session, in an
	// endless loop.
	return az.startOver(w, r, f)
}
