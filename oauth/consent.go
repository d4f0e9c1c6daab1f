package oauth

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// A consent's items are scopes, single claims and resources. The last two have these
// prefixes, whose space keeps them apart from any scope.
const (
	claimItem    = "claim "
	resourceItem = "resource "
)

// consentRecords knows what an authorization needs consent for, and what the user has
// allowed before.
type consentRecords struct {
	*settings
	report *reporter
}

func (cr *consentRecords) items(d *authorization) []string {
	g := d.grant
	items := slices.Clone(g.Scopes)
	for _, name := range g.Requested.names() {
		if slices.ContainsFunc(cr.rulesOf(name), func(rule claimRule) bool {
			return !anyScopeIs(g.Scopes, rule.scope) && cr.requestedPlaces(d.client, g, name, rule) != Nowhere
		}) {
			items = append(items, claimItem+name)
		}
	}
	for _, audience := range g.Audience {
		items = append(items, resourceItem+audience)
	}
	return items
}

func (cr *consentRecords) describe(ctx context.Context, items []string) []Scope {
	var scopes []Scope
	for _, item := range items {
		scopes = append(scopes, Scope{Name: item, Description: messages.From(ctx).Render(cr.describeItem(item))})
	}
	return scopes
}

func (cr *consentRecords) describeItem(item string) messages.Message {
	if name, ok := strings.CutPrefix(item, claimItem); ok {
		return messages.New("scope.claim", "Claim", strings.ReplaceAll(name, "_", " "))
	}
	if resource, ok := strings.CutPrefix(item, resourceItem); ok {
		return messages.New("scope.resource", "Resource", resource)
	}
	switch defined, _ := cr.findScope(item); {
	case defined.Description == "":
		return cmp.Or(standardDescriptions[item], messages.New("scope.undescribed", "Scope", item))
	case strings.Contains(defined.Name, "*"):
		return messages.New("scope.from_pattern", "Description", defined.Description, "Scope", item)
	default:
		return messages.Verbatim(defined.Description)
	}
}

// newItems returns what an authorization has and the user has not allowed before.
func (cr *consentRecords) newItems(ctx context.Context, d *authorization) (items []string, known bool, _ error) {
	consents, err := cr.config.Store.Consents(ctx, d.grant.Subject)
	for _, consent := range consents {
		if consent.ClientID == d.client.ID {
			return without(cr.items(d), consent.Items...), true, nil
		}
	}
	return cr.items(d), false, err
}

// remember records a grant's items as a consent even if the user was not asked, since
// consents are how users find a grant to revoke it.
func (cr *consentRecords) remember(r *http.Request, d *authorization) error {
	items, known, err := cr.newItems(r.Context(), d)
	if err == nil && (len(items) > 0 || !known) {
		err = cr.config.Store.AddConsent(r.Context(), d.grant.Subject, ConsentRecord{ClientID: d.client.ID, Items: items, Since: cr.config.Now()})
	}
	if err == nil {
		cr.report.audit(r, "client_authorized", d, d.summary())
	}
	return err
}

// unapprovedOpenClient reports whether the client is openly registered, and the user is
// not known to have allowed it. The browser is never sent to such a client with an error,
// or prompt=none would make the issuer an open redirector.
func (cr *consentRecords) unapprovedOpenClient(ctx context.Context, d *authorization) bool {
	if !cr.openlyRegistered(d.client) {
		return false
	}
	_, known, _ := cr.newItems(ctx, d) // a failure leaves it unknown
	return !known
}

func (az *authorizer) seekConsent(w http.ResponseWriter, r *http.Request, f *flow) error {
	c := f.client
	if f.Device == nil && c.SkipConsent {
		return az.finish(w, r, f)
	}
	items, known, err := az.consents.newItems(r.Context(), f.authorization)
	if err != nil {
		return az.fail(w, r, f, err)
	}
	// Another app on the device can pose as a public client (RFC 8252, section 8.6).
	ask := !known || len(items) > 0 || f.prompted("consent") || c.Type == Public && !strings.HasPrefix(f.Reply.URI, "https:")
	if shown := az.consents.items(&authorization{client: c, grant: f.Grant}); f.Accepted && len(without(items, shown...)) == 0 {
		ask = false
	}
	switch {
	case !ask && f.Device == nil:
		return az.finish(w, r, f)
	case f.prompted("none"):
		return az.fail(w, r, f, refuse("consent_required", "the user has not agreed to this"))
	}

	f.Validated, f.ValidatedAt, f.ValidatedRoles = f.grant, az.config.Now(), az.roleHashesOf(f.user).digest()
	sealed, err := sealText(az.key.For("flow"), f)
	if err != nil {
		return err
	}
	page := ConsentPage{
		Form:   Form{Action: az.path + consentPath, Fields: map[string]string{"flow": sealed}},
		Client: c.display(), User: *f.user,
		New: az.consents.describe(r.Context(), items), Granted: az.consents.describe(r.Context(), without(az.consents.items(f.authorization), items...)),
	}
	if f.Device != nil {
		page.UserCode = spaced(f.Device.UserCode)
	} else if u, err := url.Parse(f.Reply.URI); err == nil && (u.Scheme == "https" || u.Scheme == "http") {
		page.Destination = u.Hostname()
	} else if err == nil {
		page.Destination = u.Scheme
	}
	az.config.Pages.ShowConsent(w, r, page)
	return nil
}

func (az *authorizer) serveConsent(w http.ResponseWriter, r *http.Request) error {
	form, err := ownForm(r)
	if err != nil {
		return err
	}
	f, err := az.openFlow(r.Context(), form.Get("flow"))
	if err != nil {
		return err
	}
	if form.Get("decision") != "accept" {
		return az.fail(w, r, f, errDeclined)
	}
	login, err := az.currentLogin(r, f)
	if err != nil && !errors.Is(err, ErrNoLogin) {
		return az.fail(w, r, f, err)
	}
	// Someone else may have logged in since the page was shown, or the roles may have changed.
	if err != nil || f.Validated == nil || f.Validated.SessionID != login.SessionID || az.config.Now().Sub(f.ValidatedAt) >= decisionTime ||
		!slices.Equal(f.ValidatedRoles, az.roleHashesOf(&login.User).digest()) {
		return az.advance(w, r, f)
	}
	f.grant, f.user = f.Validated, &login.User
	if err := az.admission.admitBrowser(r, f); err != nil {
		return az.notAdmitted(w, r, f, err)
	}
	az.dropWithdrawn(f.authorization)
	return az.finish(w, r, f)
}

// Consent is what a user has allowed a client.
type Consent struct {
	Client ClientDisplay
	Scopes []Scope
	Since  time.Time
}

// Consents lists the clients that a user has used, whether asked or not.
func (is *Issuer) Consents(ctx context.Context, subject string) ([]Consent, error) {
	records, err := is.config.Store.Consents(ctx, subject)
	if err != nil {
		return nil, err
	}
	var consents []Consent
	for _, record := range records {
		c, err := is.clients.find(ctx, record.ClientID)
		if errors.Is(err, ErrNotFound) {
			continue
		} else if err != nil {
			return nil, err
		}
		consents = append(consents, Consent{Client: c.display(), Scopes: is.consents.describe(ctx, record.Items), Since: record.Since})
	}
	return consents, nil
}

// RevokeConsent forgets what a user has allowed a client, and ends the codes and
// tokens that the client has for that user.
func (is *Issuer) RevokeConsent(ctx context.Context, subject, clientID string) error {
	held, err := is.config.Store.DeleteConsent(ctx, subject, clientID)
	is.tokens.release(ctx, held...)
	return err
}
