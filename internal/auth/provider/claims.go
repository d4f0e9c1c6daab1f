package provider

import (
	"cmp"
	"encoding/json"
	"net/mail"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Mapping says whom a provider may let in, and as what.
type Mapping struct {
	// A user is admitted if any of these three says so. EmailDomains are in lower
	// case, and count only for a verified address.
	Anyone       bool
	EmailDomains []string
	Claims       []Condition

	// Roles are given for claims. A user has no others from the provider.
	Roles []RoleRule

	// IDClaim names users for good. It defaults to the preset's, and else the subject.
	IDClaim string

	// UsernameClaim defaults to a verified email address, and else the subject.
	// Users can often choose their other names.
	UsernameClaim string

	// TrustSecondFactor lets the provider's word stand for a second factor.
	TrustSecondFactor bool
}

// Condition holds if a claim, or a list of them, has one of some values. Dots in
// the name lead into objects.
type Condition struct {
	Claim  string
	Values []string
}

// RoleRule gives roles on a condition.
type RoleRule struct {
	Condition
	Roles []string
}

// Vouched is a user whom a provider has vouched for.
type Vouched struct {
	Provider string

	// User has no Username if the provider did not tell it this time, or told a
	// look-alike. A user who is new to us then goes by the Fallback, if there is one.
	User     delegate.Properties
	Fallback string

	// SubjectID is the id that the user has if accounts go by sub, as older ones do.
	SubjectID string

	// Renames is set if the first release would have named the user by their sub, since it
	// did not read xms_edov.
	Renames bool

	Proof session.Proof

	// Statement is nil for a bearer token.
	Statement *Statement
}

// claims have no fixed shape: the operator names the ones that matter.
type claims map[string]json.RawMessage

func (c claims) find(name string) json.RawMessage {
	if value, ok := c[name]; ok {
		return value
	}
	if outer, rest, ok := strings.Cut(name, "."); ok {
		return c.object(outer).find(rest)
	}
	return nil
}

func (c claims) hasAny(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return c[name] != nil })
}

// object returns the members of a claim, or none if it is no object.
func (c claims) object(name string) (members claims) {
	if json.Unmarshal(c[name], &members) != nil {
		return nil
	}
	return members
}

func itemsOf(value json.RawMessage) (items []json.RawMessage) {
	if json.Unmarshal(value, &items) != nil {
		return []json.RawMessage{value}
	}
	return items
}

func isNested(value json.RawMessage) bool {
	return len(value) > 0 && (value[0] == '{' || value[0] == '[')
}

// texts returns a claim's strings, booleans and numbers.
func (c claims) texts(name string) []string {
	var texts []string
	for _, item := range itemsOf(c.find(name)) {
		var text string
		if json.Unmarshal(item, &text) != nil && !isNested(item) {
			text = string(item)
		}
		if text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}

func (c claims) text(name string) string {
	if texts := c.texts(name); len(texts) == 1 {
		return texts[0]
	}
	return ""
}

func (c claims) moment(name string) time.Time {
	var seconds float64
	if json.Unmarshal(c[name], &seconds) != nil || seconds <= 0 || seconds > 1e11 {
		return time.Time{}
	}
	return time.Unix(int64(seconds), 0)
}

// verifiedEmail returns the address and its domain, or neither.
func (c claims) verifiedEmail() (address, domain string) {
	address = c.text("email")
	parsed, err := mail.ParseAddress(address)
	if err != nil || parsed.Address != address || strings.Count(address, "@") != 1 || !c.verifiesEmail() {
		return "", ""
	}
	_, domain, _ = strings.Cut(address, "@")
	// Lower-casing more than ASCII would let a look-alike, such as the Kelvin sign, match.
	if strings.ContainsFunc(domain, func(r rune) bool { return r > '~' }) {
		return address, domain
	}
	return address, strings.ToLower(domain)
}

// verifiesEmail takes Entra's xms_edov, "email domain owner verified", in place of the
// standard claim. It has been seen as a boolean and as a number.
func (c claims) verifiesEmail() bool {
	if c["email_verified"] != nil {
		return c.text("email_verified") == "true"
	}
	return c.text("xms_edov") == "true" || c.text("xms_edov") == "1"
}

func (c Condition) holds(said claims) bool {
	return slices.ContainsFunc(said.texts(c.Claim), func(value string) bool { return slices.Contains(c.Values, value) })
}

// ruleClaims lists those that the admit and role rules read.
func (m Mapping) ruleClaims() (names []string) {
	for _, condition := range m.Claims {
		names = append(names, condition.Claim)
	}
	for _, rule := range m.Roles {
		names = append(names, rule.Claim)
	}
	return names
}

func (m Mapping) reads(claim string) bool { return slices.Contains(m.ruleClaims(), claim) }

// hasAll reports whether there is a value for every claim that decides who a user is and
// what they may do.
func (p *Provider) hasAll(said claims) bool {
	hasEmail := said["email"] != nil && said.hasAny("email_verified", "xms_edov")
	if len(p.EmailDomains) > 0 && !hasEmail || p.idOf(said) == "" {
		return false
	}
	return !slices.ContainsFunc(append(p.ruleClaims(), cmp.Or(p.UsernameClaim, "sub")), func(name string) bool { return said.find(name) == nil })
}

func (p *Provider) idClaim() string { return cmp.Or(p.IDClaim, p.preset().idClaim, "sub") }

// idOf returns the user's id, or "" if the claim for it is missing. The id names that
// claim, since one user's value of it may be another's subject.
func (p *Provider) idOf(said claims) string {
	vendor, name := p.preset(), p.idClaim()
	value := said.text(name)
	switch {
	case name == "sub" || name == vendor.idClaim && vendor.idIsSubject:
		return p.Issuer + " " + cmp.Or(value, said.text("sub"))
	case value == "" || strings.ContainsRune(value, utf8.RuneError):
		return ""
	}
	return p.Issuer + "#" + url.PathEscape(name) + " " + value
}

// vouch makes a user of the claims. See [Mapping.roles] for asked.
func (p *Provider) vouch(said claims, asked bool) (Vouched, error) {
	subject := said.text("sub")
	email, domain := said.verifiedEmail()
	username, fallback := email, subject
	if p.UsernameClaim != "" {
		username, fallback = said.text(p.UsernameClaim), ""
	}
	username, fallback = keepApart(username, fallback)
	if !p.answersFor(domain, said) {
		domain = ""
	}
	switch {
	case subject == "":
		return Vouched{}, delegate.Refuse(delegate.InvalidUsername, "the provider sent no sub")
	case !p.admits(said, domain):
		return Vouched{}, delegate.Refuse(delegate.NotAuthorized, "no admit rule holds for %.128q%s", cmp.Or(username, fallback, subject), p.lacking(said, domain))
	}

	v := Vouched{
		Provider: p.Name, Fallback: fallback,
		// An issuer has no spaces, so no two pairs make one id.
		SubjectID: p.Issuer + " " + subject, Renames: p.UsernameClaim == "" && said["email_verified"] == nil,
		User:  delegate.Properties{ID: p.idOf(said), Username: username, FullName: said.text("name"), Email: email},
		Proof: p.proof(said, said.moment("auth_time")),
	}
	v.User.Roles, v.User.UnknownRoles = p.roles(said, asked)
	return v, nil
}

// keepApart drops a name that would be normalised to someone else's. A known user then
// keeps their present name, and a new one gets an escaped spelling.
func keepApart(username, fallback string) (_, _ string) {
	name := cmp.Or(username, fallback)
	distinct := delegate.DistinctName(name)
	switch {
	case strings.TrimSpace(name) != name:
		return "", url.PathEscape(name)
	case distinct != delegate.NormalizeName(name):
		return "", distinct
	}
	return username, fallback
}

// answersFor reports whether a verified address shows that the user is at its domain now.
func (p *Provider) answersFor(domain string, said claims) bool {
	private := p.preset().privateDomains
	return private == nil || slices.Contains(private, domain) || said.text("hd") != ""
}

func (m Mapping) admits(said claims, emailDomain string) bool {
	return m.Anyone || emailDomain != "" && slices.Contains(m.EmailDomains, emailDomain) ||
		slices.ContainsFunc(m.Claims, func(c Condition) bool { return c.holds(said) })
}

// lacking names what the admit rules need and the provider did not send, since that
// is more often a fault of the set-up than of the user.
func (m Mapping) lacking(said claims, emailDomain string) (remarks string) {
	switch address, _ := said.verifiedEmail(); {
	case len(m.EmailDomains) == 0 || emailDomain != "":
	case said.text("email") == "":
		remarks = "; the provider sent no email"
	case !said.verifiesEmail():
		remarks = "; the provider did not send email_verified or xms_edov as true"
	case address != "":
		remarks = "; the provider sent no hd, so this is a private account"
	}
	for _, condition := range m.Claims {
		if said.find(condition.Claim) == nil {
			remarks += "; the provider sent no claim " + condition.Claim
		}
	}
	return remarks
}

// proof is that of a login at a time, which is zero if the provider does not tell.
func (p *Provider) proof(said claims, at time.Time) session.Proof {
	if now := p.Now(); at.After(now.Add(clockSkew)) {
		at = time.Time{}
	} else if at.After(now) {
		at = now
	}
	proof := session.Proof{At: at, Passwordless: true}
	if methods := said.texts("amr"); p.TrustSecondFactor && slices.Contains(methods, "mfa") {
		return proof.With(mfa.MethodOfAMR(methods), at)
	}
	return proof
}
