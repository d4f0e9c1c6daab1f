package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

// Identity says what an application is told of its callers. Where several protect
// handlers apply, the last that has one decides.
type Identity struct {
	// The headers to start from: default, none, grafana, gitea, jenkins, sonarqube
	// or oauth2-proxy.
	Preset string `json:"preset,omitempty"`

	// Headers that replace the preset's for the same fact, or add to them.
	Headers []Header `json:"headers,omitempty"`

	// How headers carry what is not ASCII: utf8, percent, base64, mime or latin1.
	// Default: utf8.
	Encoding string `json:"encoding,omitempty"`

	// Goes between roles. Default: the preset's, or a comma.
	RoleSeparator string `json:"role_separator,omitempty"`

	// The only roles that the application is told: names, or prefixes that end in *.
	// Default: all.
	OnlyRoles []string `json:"only_roles,omitempty"`

	// The header for a JWT that the application can verify from the issuer's JWKS.
	AssertionHeader string `json:"assertion_header,omitempty"`

	// That JWT's audience. Default: the request's origin.
	AssertionAudience string `json:"assertion_audience,omitempty"`

	// Sends HTTP Basic, with a password derived from the user's name and this
	// secret of 32 characters or more.
	BasicSecret string `json:"basic_secret,omitempty"`
}

// Header is one identity header.
type Header struct {
	// One of user, name, email, roles, client, scopes and attribute. The last
	// needs the attribute's name too.
	Fact      string `json:"fact"`
	Attribute string `json:"attribute,omitempty"`

	// The header's name, or off to send none for this fact.
	Name string `json:"name"`

	// Default: that of all headers.
	Encoding string `json:"encoding,omitempty"`
}

var plainFacts = []gate.Fact{gate.User, gate.Name, gate.Email, gate.Roles, gate.Client, gate.Scopes}

// parseIdentity reads:
//
//	identity [<preset>] {
//		user|name|email|roles|client|scopes <header>|off [<encoding>]
//		attribute <name> <header> [<encoding>]
//		encoding <encoding>
//		role_separator <characters>
//		only_roles <role>...
//		assertion [<header> [<audience>]]
//		basic <secret>
//	}
func (p *Protect) parseIdentity(d *caddyfile.Dispenser) error {
	start, id := d.Token(), new(Identity)
	d.Args(&id.Preset)
	options := syntax.Block{
		"attribute":      id.parseHeader,
		"encoding":       syntax.Text(&id.Encoding),
		"role_separator": syntax.Text(&id.RoleSeparator),
		"only_roles":     syntax.List(&id.OnlyRoles, nil),
		"basic":          syntax.Checked(&id.BasicSecret, checkSecretKey),
		"assertion": syntax.Once(func(d *caddyfile.Dispenser) error {
			id.AssertionHeader = "Remote-Assertion"
			d.Args(&id.AssertionHeader, &id.AssertionAudience)
			return nil
		}),
	}
	for _, fact := range plainFacts {
		options[string(fact)] = id.parseHeader
	}
	if err := options.Parse(d, "identity"); err != nil {
		return err
	}
	if _, err := id.presentation(); err != nil {
		return syntax.ErrorAt(start, fmt.Errorf("identity: %w", err))
	}
	p.Identity = id
	return nil
}

func (id *Identity) parseHeader(d *caddyfile.Dispenser) error {
	h := Header{Fact: d.Val()}
	if h.Fact == string(gate.Attribute) && !d.Args(&h.Attribute) || !d.Args(&h.Name) {
		return d.Errf("%s needs the name of a header, as in `user X-User` or `attribute department X-Department`", h.Fact)
	}
	d.Args(&h.Encoding)
	id.Headers = append(id.Headers, h)
	return nil
}

// presentation checks and converts the options that hold no placeholders.
// [Identity.expandInto] does the rest.
func (id *Identity) presentation() (*gate.Presentation, error) {
	p, err := gate.Preset(cmp.Or(id.Preset, "default"))
	if err != nil {
		return nil, err
	}
	encoding, err := gate.ParseEncoding(cmp.Or(id.Encoding, "utf8"))
	if err != nil {
		return nil, err
	}
	p.Fields = slices.DeleteFunc(p.Fields, func(f gate.Field) bool {
		return slices.ContainsFunc(id.Headers, func(h Header) bool { return gate.Fact(h.Fact) == f.Fact })
	})
	for i := range p.Fields {
		p.Fields[i].Encoding = encoding
	}
	for _, h := range id.Headers {
		field, err := h.field(encoding)
		if err != nil {
			return nil, err
		}
		if h.Name != "off" {
			p.Fields = append(p.Fields, field)
		}
	}

	p.Separator, p.BasicSecret = cmp.Or(id.RoleSeparator, p.Separator), id.BasicSecret
	if strings.Trim(p.Separator, ",;|: ") != "" {
		return nil, errors.New("role_separator can hold only commas, semicolons, colons, bars and spaces")
	}
	if strings.EqualFold(id.AssertionHeader, "Authorization") {
		p.AssertionHeader = "Authorization"
	} else if id.AssertionHeader != "" {
		p.AssertionHeader, err = gate.ParseHeaderName(id.AssertionHeader)
		if err != nil {
			return nil, err
		}
	}
	names := slices.Sorted(slices.Values(p.Headers()))
	if len(slices.Compact(slices.Clone(names))) < len(names) {
		return nil, errors.New("two things would go into one header; give each its own")
	}
	return &p, nil
}

func (id *Identity) expandInto(p *gate.Presentation) error {
	r := new(placeholder.Resolver)
	for _, role := range r.Texts("only_roles", id.OnlyRoles) {
		p.OnlyRoles = append(p.OnlyRoles, delegate.NormalizeName(role))
	}
	p.AssertionAudience, p.BasicSecret = r.Text("assertion", id.AssertionAudience), r.Text("basic", id.BasicSecret)
	if r.Err != nil || p.BasicSecret == "" {
		return r.Err
	}
	return checkSecretKey(p.BasicSecret)
}

func (h Header) field(encoding gate.Encoding) (field gate.Field, err error) {
	field = gate.Field{Fact: gate.Fact(h.Fact), Attribute: h.Attribute}
	if isAttribute := field.Fact == gate.Attribute; isAttribute != (h.Attribute != "") || !isAttribute && !slices.Contains(plainFacts, field.Fact) {
		return field, fmt.Errorf("%q is not a fact that a header can carry", h.Fact)
	}
	field.Encoding, err = gate.ParseEncoding(cmp.Or(h.Encoding, string(encoding)))
	if err == nil {
		field.Header, err = gate.ParseHeaderName(h.Name)
	}
	return field, err
}

func (p *Protect) provisionIdentity() error {
	id := p.Identity
	if id == nil {
		return nil
	}
	shown, err := id.presentation()
	if err == nil && shown.AssertionHeader != "" && p.app.URL == "" {
		err = errors.New("an assertion is signed by the issuer, so it needs the option url")
	}
	if err == nil && shown.SetsAuthorization() && p.PassCredentials {
		err = errors.New("it would replace the Authorization header that pass_credentials passes; remove one of the two")
	}
	if err == nil {
		err = id.expandInto(shown)
	}
	if err != nil {
		return fmt.Errorf("identity: %w", err)
	}
	p.rule.Presentation = shown
	return nil
}

// warnOfLoggedAssertion warns unless the log leaves out the header that holds an assertion.
// reverse_proxy logs a request's headers whenever a response is cut short, and a module
// cannot add to those that Caddy hides.
func (p *Protect) warnOfLoggedAssertion(ctx caddy.Context, header string) {
	if header == "" || header == "Authorization" || !wouldLog(ctx.Logger(new(reverseproxy.Handler)), header) {
		return
	}
	variable := "HTTP_" + strings.ToUpper(strings.ReplaceAll(header, "-", "_"))
	p.app.logger.Warn("reverse_proxy will log a user's assertion whenever a response is cut short; "+
		"write `assertion Authorization`, or add this filter to the global options", "at", p.DefinedAt,
		"filter", fmt.Sprintf("log {\nformat filter {\nrequest>headers>%[1]s delete\nheaders>%[1]s delete\nenv>%[2]s delete\n}\n}", header, variable))
}

// wouldLog tests the logger, since a module cannot read the configuration of the logs.
// Adding a field to a logger encodes the field unless a filter drops it, and writes
// nothing.
func wouldLog(logger *zap.Logger, header string) (encoded bool) {
	if !logger.Core().Enabled(zapcore.WarnLevel) {
		return false
	}
	values := zapcore.ArrayMarshalerFunc(func(zapcore.ArrayEncoder) error {
		encoded = true
		return nil
	})
	headers := zapcore.ObjectMarshalerFunc(func(to zapcore.ObjectEncoder) error { return to.AddArray(header, values) })
	logger.With(zap.Object("request", zapcore.ObjectMarshalerFunc(func(to zapcore.ObjectEncoder) error { return to.AddObject("headers", headers) })))
	return encoded
}
