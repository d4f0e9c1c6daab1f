package caddymodule

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/provider"
)

// Provider is another OpenID provider. Its users are called user@name, and are
// never merged with anyone else.
type Provider struct {
	// Changing it makes every user of the provider a new one.
	Name string `json:"name"`

	// The issuer, exactly as its discovery document has it. With a preset it can be
	// empty for Google, the tenant's id for Entra, and the domain for Okta.
	Issuer string `json:"issuer"`

	// The vendor: entra, google, okta, keycloak or none. Default: told from the issuer or the name.
	Preset string `json:"preset,omitempty"`

	// The words on its button, after "Continue with". Default: the name.
	Label string `json:"label,omitempty"`

	// Our client there, whose redirect URI is <url>/.gatehouse/callback/<name>.
	// Without one, the provider serves only for bearer tokens.
	ClientID     string `json:"client_id,omitempty"`
	ClientSecret string `json:"client_secret,omitempty"`

	// Asked for beside openid. Default: profile, email, and what the preset adds.
	Scopes []string `json:"scopes,omitempty"`

	// The only authorities to trust for it, as PEM or DER. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// Who may come in. One of the three must be set.
	AdmitAnyone       bool         `json:"admit_anyone,omitempty"`
	AdmitEmailDomains []string     `json:"admit_email_domains,omitempty"`
	AdmitClaims       []ClaimValue `json:"admit_claims,omitempty"`

	// The roles that claims give. Its users get no others from it.
	Roles []ClaimRoles `json:"roles,omitempty"`

	// The claim that stays the same for a user, in all tokens. Default: the preset's, or else sub.
	IDClaim string `json:"id_claim,omitempty"`

	// Neither asks for refresh tokens nor uses them, so that its users are not re-checked.
	NoRefresh bool `json:"no_refresh,omitempty"`

	// The claim to name users by. Default: a verified email address, or else sub.
	UsernameClaim string `json:"username_claim,omitempty"`

	// Lets "mfa" in its amr claim stand for a second factor here.
	TrustSecondFactor bool `json:"trust_second_factor,omitempty"`
}

// ClaimValue holds if a claim, or a list of them, has one of the values.
type ClaimValue struct {
	Claim  string   `json:"claim"`
	Values []string `json:"values"`
}

// ClaimRoles gives roles for a claim's value.
type ClaimRoles struct {
	ClaimValue
	Roles []string `json:"roles"`
}

// parseProvider reads:
//
//	provider <name> [<issuer>] {
//		preset <vendor>
//		label <text>
//		client_id <id>
//		client_secret <secret>
//		scopes <scope>...
//		ca_file <path>
//		admit anyone | email_domain <domain>... | claim <name> <value>...
//		role <claim> <value> <role>...
//		id_claim <name>
//		no_refresh
//		username_claim <name>
//		trust_second_factor
//	}
func (a *App) parseProvider(d *caddyfile.Dispenser) error {
	start := d.Token()
	var p Provider
	if !d.Args(&p.Name, &p.Issuer) && p.Name != "google" {
		return d.Err("provider needs a name and an issuer, as in: provider partner https://id.example.net { … }")
	}
	err := syntax.Block{
		"preset":              syntax.Text(&p.Preset),
		"id_claim":            syntax.Text(&p.IDClaim),
		"no_refresh":          syntax.Flag(&p.NoRefresh),
		"label":               syntax.Text(&p.Label),
		"client_id":           syntax.Text(&p.ClientID),
		"client_secret":       syntax.Text(&p.ClientSecret),
		"scopes":              syntax.List(&p.Scopes, checkScope),
		"ca_file":             syntax.FilePath(&p.CAFile),
		"admit":               p.parseAdmit,
		"role":                p.parseRole,
		"username_claim":      syntax.Text(&p.UsernameClaim),
		"trust_second_factor": syntax.Flag(&p.TrustSecondFactor),
	}.Parse(d, "provider")
	if err != nil {
		return err
	}
	checkIssuer := func(text string) error {
		_, err := p.fullIssuer(text)
		return err
	}
	if err := cmp.Or(p.check(), syntax.UnlessPlaceholder(checkIssuer)(p.Issuer)); err != nil {
		return syntax.ErrorAt(start, fmt.Errorf("provider %s: %w", p.Name, err))
	}
	a.Providers = append(a.Providers, p)
	return nil
}

func (p *Provider) fullIssuer(text string) (string, error) {
	return provider.FullIssuer(cmp.Or(p.Preset, p.Name), text)
}

func (p *Provider) parseAdmit(d *caddyfile.Dispenser) error {
	switch words := d.RemainingArgs(); {
	case len(words) == 1 && words[0] == "anyone":
		p.AdmitAnyone = true
	case len(words) > 1 && words[0] == "email_domain":
		p.AdmitEmailDomains = append(p.AdmitEmailDomains, words[1:]...)
	case len(words) > 2 && words[0] == "claim":
		p.AdmitClaims = append(p.AdmitClaims, ClaimValue{words[1], words[2:]})
	default:
		return d.Err("write `admit email_domain <domain>...`, `admit claim <name> <value>...` or `admit anyone`")
	}
	return nil
}

func (p *Provider) parseRole(d *caddyfile.Dispenser) error {
	words := d.RemainingArgs()
	if len(words) < 3 {
		return d.Err("write: role <claim> <value> <role>...")
	}
	p.Roles = append(p.Roles, ClaimRoles{ClaimValue{words[0], words[1:2]}, words[2:]})
	return nil
}

// providerName allows no dot, so that user@name is never a real email address.
var providerName = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,31}$`)

func (p *Provider) check() error {
	switch {
	case !providerName.MatchString(p.Name) || p.Name == "local":
		return errors.New("the name must be up to 32 lower-case letters, digits, hyphens or underscores, and not local")
	case !p.AdmitAnyone && len(p.AdmitEmailDomains)+len(p.AdmitClaims) == 0:
		return errors.New("say who may come in, with `admit email_domain <domain>`, `admit claim <name> <value>` or `admit anyone`")
	case p.AdmitAnyone && len(p.AdmitEmailDomains)+len(p.AdmitClaims) > 0:
		return errors.New("any one admit line lets a user in, so `admit anyone` makes the others useless; remove it or them")
	case p.Preset != "" && !slices.Contains(provider.Presets(), p.Preset):
		return fmt.Errorf("the preset must be one of %s", strings.Join(provider.Presets(), ", "))
	case p.ClientID == "" && p.ClientSecret != "":
		return errors.New("client_secret needs a client_id")
	}
	return syntax.CheckAll("admit email_domain", p.AdmitEmailDomains, syntax.UnlessPlaceholder(checkEmailDomain))
}

func checkEmailDomain(domain string) error {
	if domain == "" || strings.ContainsAny(domain, "@*, ") {
		return errors.New("write each domain in full and alone, such as example.com")
	}
	return nil
}

func (p *Provider) mapping() (provider.Mapping, error) {
	m := provider.Mapping{Anyone: p.AdmitAnyone, IDClaim: p.IDClaim, UsernameClaim: p.UsernameClaim, TrustSecondFactor: p.TrustSecondFactor}
	var errs []error
	expanded := func(option string, values []string) []string {
		values, err := placeholder.ExpandAll(option, values)
		errs = append(errs, err)
		return values
	}
	for _, domain := range expanded("admit", p.AdmitEmailDomains) {
		m.EmailDomains = append(m.EmailDomains, strings.ToLower(domain))
	}
	for _, c := range p.AdmitClaims {
		m.Claims = append(m.Claims, provider.Condition{Claim: c.Claim, Values: expanded("admit", c.Values)})
	}
	for _, r := range p.Roles {
		m.Roles = append(m.Roles, provider.RoleRule{
			Condition: provider.Condition{Claim: r.Claim, Values: expanded("role", r.Values)}, Roles: expanded("role", r.Roles),
		})
	}
	return m, cmp.Or(errors.Join(errs...), syntax.CheckAll("admit email_domain", m.EmailDomains, checkEmailDomain))
}

func (p *Provider) resolve() (*provider.Provider, error) {
	made := &provider.Provider{Name: p.Name, Label: cmp.Or(p.Label, p.Name), NoRefresh: p.NoRefresh, Now: time.Now}
	var errs [5]error
	made.Mapping, errs[4] = p.mapping()
	made.Issuer, errs[0] = placeholder.Expand("issuer", p.Issuer)
	if errs[0] == nil {
		made.Issuer, errs[0] = p.fullIssuer(made.Issuer)
	}
	made.ClientID, errs[1] = placeholder.Expand("client_id", p.ClientID)
	made.ClientSecret, errs[2] = placeholder.Expand("client_secret", p.ClientSecret)
	var authorities *x509.CertPool
	authorities, errs[3] = placeholder.ReadAuthorities(p.CAFile)
	if err := cmp.Or(p.check(), errors.Join(errs[:]...)); err != nil {
		return nil, err
	}
	made.Preset = cmp.Or(p.Preset, provider.PresetOf(p.Name, made.Issuer))
	made.Client = provider.NewClient(authorities)

	if len(p.Scopes) > 0 {
		made.Scopes = append([]string{"openid"}, slices.DeleteFunc(slices.Clone(p.Scopes), func(scope string) bool { return scope == "openid" })...)
	}
	return made, nil
}

// provisionProviders gives each provider a domain of its own, which is what keeps
// its users' names apart from everyone else's.
func (a *App) provisionProviders() error {
	c := &a.config
	if len(a.Providers) > 0 && len(c.Domains) == 0 {
		c.Domains = []delegate.Domain{{Sources: c.Backends().Names()}}
	}
	for _, p := range a.Providers {
		made, err := p.resolve()
		switch {
		case err != nil:
		case made.ClientID != "" && a.URL == "":
			err = errors.New("a login there comes back to the login site, so it needs the option url")
		case slices.Contains(c.SourceNames(), p.Name):
			err = errors.New("a backend or another provider has that name")
		}
		if err != nil {
			return fmt.Errorf("provider %s: %w", p.Name, err)
		}
		if warning := made.Warning(); warning != "" {
			a.logger.Warn("provider " + p.Name + ": " + warning)
		}
		c.Providers = append(c.Providers, made)
		c.Domains = append(c.Domains, delegate.Domain{Name: p.Name, Provider: true})
	}
	return c.Check()
}
