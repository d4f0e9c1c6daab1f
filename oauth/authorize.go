package oauth

import (
	"cmp"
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

func (is *Issuer) serveAuthorize(w http.ResponseWriter, r *http.Request) error {
	values, err := parameters(r)
	if err != nil {
		return err
	}
	c, err := is.clients.find(r.Context(), values.Get("client_id"))
	if errors.Is(err, ErrNotFound) {
		return refuse("invalid_client", "no client is registered with the client_id that the application sent")
	} else if err != nil {
		return err
	}
	if uri := values.Get("request_uri"); strings.HasPrefix(uri, pushedPrefix) {
		f, err := is.takePushed(r.Context(), c, uri)
		if err != nil {
			return err
		}
		return is.begin(w, r, f, true)
	}

	merged, failure := is.withObject(r, c, values)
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
		f, failure = is.newFlow(r.Context(), c, to, values)
	}
	if failure != nil {
		return is.refuseEarly(w, r, c, to, failure)
	}
	return is.begin(w, r, f, r.Method == http.MethodPost)
}

// refuseEarly reports an error before anyone has logged in. If anyone could have
// registered the redirect URI, the error is shown here, since redirecting would make the
// issuer an open redirector (RFC 9700, section 4.11.2).
func (is *Issuer) refuseEarly(w http.ResponseWriter, r *http.Request, c *client, to reply, failure error) error {
	if is.openlyRegistered(c) {
		return failure
	}
	is.sendError(w, r, to, failure)
	return nil
}

// begin starts a flow. With redirectFirst, it first redirects to the flow's own URL,
// because a POST from another site comes without the session's cookie, and a pushed
// request cannot be loaded twice.
func (is *Issuer) begin(w http.ResponseWriter, r *http.Request, f *flow, redirectFirst bool) error {
	f.Started = is.config.Now().Truncate(time.Millisecond)
	var uri string
	err := is.hooks.run(r.Context(), f.authorization, beforeAuthenticate)
	if err == nil {
		uri, err = is.flowURI(continuePath, f)
	}
	switch {
	case err != nil && f.Device == nil:
		return is.refuseEarly(w, r, f.client, f.Reply, err)
	case err != nil:
		return is.fail(w, r, f, err)
	case redirectFirst:
		redirect(w, uri)
		return nil
	}
	return is.advance(w, r, f)
}

func (is *Issuer) serveContinue(w http.ResponseWriter, r *http.Request) error {
	f, err := is.openFlow(r.Context(), r.URL.Query().Get("flow"))
	if err != nil {
		return err
	}
	return is.advance(w, r, f)
}

func (is *Issuer) serveCancel(w http.ResponseWriter, r *http.Request) error {
	f, err := is.openFlow(r.Context(), r.URL.Query().Get("flow"))
	if err != nil {
		return err
	}
	// A client can obtain this link itself and pass it around, so it counts as the user's
	// decision only when it is followed from our own page.
	switch site := r.Header.Get("Sec-Fetch-Site"); {
	case site == "" || site == "same-origin":
		return is.fail(w, r, f, errDeclined)
	case f.Device == nil:
		return is.refuseEarly(w, r, f.client, f.Reply, errDeclined)
	}
	return flowExpired()
}

var errDeclined = refuse(accessDenied, "the user declined")

// advance takes a flow as far as it can go without the user.
func (is *Issuer) advance(w http.ResponseWriter, r *http.Request, f *flow) error {
	login, err := is.currentLogin(r, f)
	if errors.Is(err, ErrNoLogin) {
		return is.askToLogIn(w, r, f)
	} else if err != nil {
		return is.fail(w, r, f, err)
	}
	if !f.Asked || f.Browser == "" || !secret.Equal(f.Browser, is.browserHash(w, r)) {
		f.Grant.Form, f.Accepted = nil, false
	}
	// The flow keeps the grant as it was, in case it must start over as another user.
	f.grant = new(*f.Grant)
	f.logIn(login)
	f.grant.SessionReused = login.Time.Before(f.Started) || !f.Asked
	if f.Level.ACR != "" {
		f.grant.Proof.ACR = f.Level.ACR
	}
	if err := is.admission.admitBrowser(r, f); err != nil {
		return is.notAdmitted(w, r, f, err)
	}
	if admitter, ok := is.config.Host.(Admitter); ok {
		if err := admitter.Admit(r, login.SessionID, f.client.ID); err != nil {
			return is.fail(w, r, f, err)
		}
	}
	if err := is.admission.validate(r, f.authorization, validateUser); err != nil {
		return is.fail(w, r, f, err)
	}
	if subject := f.grant.subject(); f.Hinted != "" && f.Hinted != subject || !f.Grant.Requested.IDToken["sub"].accepts(subject) {
		if f.Asked && f.Fresh {
			return is.fail(w, r, f, refuse(loginRequired, "another user is logged in than the one that the client asked for"))
		}
		return is.startOver(w, r, f)
	}
	return is.seekConsent(w, r, f)
}

// currentLogin asks the host for the login, and checks again that it meets the demand.
func (is *Issuer) currentLogin(r *http.Request, f *flow) (Login, error) {
	if f.Fresh && !f.Asked {
		return Login{}, ErrNoLogin
	}
	demand := f.demand(is.config.Now())
	login, err := is.config.Host.CurrentLogin(r, demand)
	if err == nil && (!login.meets(demand) || login.User.Subject == "" || login.SessionID == "") {
		return Login{}, errors.New("the host returned a login that is incomplete or does not meet the demand")
	}
	return login, err
}

func (is *Issuer) browserHash(w http.ResponseWriter, r *http.Request) string {
	if tagger, ok := is.config.Host.(BrowserTagger); ok {
		if tag := tagger.BrowserTag(w, r); tag != "" {
			return secret.Hash(tag).String()
		}
	}
	return ""
}

func (is *Issuer) askToLogIn(w http.ResponseWriter, r *http.Request, f *flow) error {
	if f.prompted("none") {
		return is.fail(w, r, f, refuse(loginRequired, "the user is not logged in as the client requires"))
	}
	// Whatever an earlier login page added may be someone else's.
	f.Asked, f.Browser, f.Grant.Form, f.Accepted = true, is.browserHash(w, r), nil, false
	uri, err := is.flowURI(continuePath, f)
	if err != nil {
		return is.fail(w, r, f, err)
	}
	is.config.Host.AskToLogIn(w, r, f.demand(is.config.Now()), uri)
	return nil
}

// startOver asks for a new login, whatever the user has.
func (is *Issuer) startOver(w http.ResponseWriter, r *http.Request, f *flow) error {
	f.Fresh, f.Started, f.Grant.ID = true, is.config.Now().Truncate(time.Millisecond), rand.Text()
	return is.askToLogIn(w, r, f)
}

// finish issues the response once the user has consented. The caller has admitted the
// user.
func (is *Issuer) finish(w http.ResponseWriter, r *http.Request, f *flow) error {
	if f.Fresh {
		// Spend the flow, or the Back button could turn one fresh login into any number of
		// authorizations.
		if err := is.values.useOnce(r.Context(), f.Started.Add(flowLife), "flow", f.Grant.ID); errors.Is(err, ErrUsed) {
			return is.startOver(w, r, f)
		} else if err != nil {
			return is.fail(w, r, f, err)
		}
	}
	f.grant.ID = rand.Text() // the same page may be sent twice
	f.grant.Roles = is.roleHashesOf(f.user)
	agreed := &authorization{client: f.client, grant: new(*f.grant), user: f.user}
	err := is.admission.validate(r, f.authorization, afterAuthenticate)
	if err == nil {
		err = is.consents.remember(r, agreed)
	}
	if err == nil && f.Device != nil {
		return is.approveDevice(w, r, f)
	}
	var response url.Values
	if err == nil {
		response, err = is.respond(r, f)
		if f.asksFor("token") || f.asksFor("id_token") {
			is.report.observe(GrantImplicit, err)
		}
	}
	if err != nil {
		return is.fail(w, r, f, err)
	}
	is.send(w, r, f.Reply, response)
	return nil
}

// respond makes what the response type asks for.
func (is *Issuer) respond(r *http.Request, f *flow) (_ url.Values, err error) {
	ctx, now, g := r.Context(), is.config.Now(), f.grant
	members, issuance, expires := claimSet{}, Issuance{}, now
	if f.asksFor("token") {
		members, issuance.Access, err = is.minter.mintAccess(ctx, f.authorization, now)
		if err != nil {
			return nil, err
		}
		expires = issuance.Access.Expires
	}
	if f.asksFor("code") {
		code, t := secret.NewToken(), token{Kind: codeToken, Grant: *g, Issued: now, Expires: now.Add(is.lifetimes(f.client).Code)}
		issuance.Next, err = is.tokens.seal(hash(code), t)
		if err != nil {
			return nil, err
		}
		members["code"] = code
		if t.Expires.After(expires) {
			expires = t.Expires
		}
	}
	if f.asksFor("id_token") {
		if err := is.minter.addIDToken(ctx, f.authorization, members, now); err != nil {
			return nil, err
		}
	}
	if err := is.noteSession(ctx, f.authorization); err != nil {
		return nil, err
	}
	issuance.Grant = g.record(expires)
	if expires.After(now) {
		err = is.config.Store.SaveTokens(ctx, issuance)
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

// fail ends a flow by telling its client.
func (is *Issuer) fail(w http.ResponseWriter, r *http.Request, f *flow, failure error) error {
	if f.Device != nil {
		return is.denyDevice(w, r, f, failure)
	}
	if !errors.Is(failure, errDeclined) && is.consents.unapprovedOpenClient(r.Context(), f.authorization) {
		return failure
	}
	is.sendError(w, r, f.Reply, failure)
	return nil
}

func (is *Issuer) sendError(w http.ResponseWriter, r *http.Request, to reply, failure error) {
	public := is.report.publicError(r, failure)
	is.send(w, r, to, url.Values{"error": {public.Code}, "error_description": {public.Description}})
}

func (is *Issuer) send(w http.ResponseWriter, r *http.Request, to reply, response url.Values) {
	response.Set("iss", is.config.URL) // RFC 9207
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
func (is *Issuer) notAdmitted(w http.ResponseWriter, r *http.Request, f *flow, err error) error {
	switch {
	case !errors.Is(err, ErrNoLogin):
		return is.fail(w, r, f, err)
	case f.Asked && f.Fresh:
		return is.fail(w, r, f, refuseUser(loginRequired, messages.English("issuer.login_not_enough")))
	}
	// Ask for a fresh login. Otherwise the host would return the same session, in an
	// endless loop.
	return is.startOver(w, r, f)
}
