package caddymodule

import (
	"context"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func init() { caddy.RegisterModule(new(SMTPSender)) }

// SMTPSender mails each text to the gateway of the user's phone provider.
type SMTPSender struct {
	// The mail server: smtps://host (port 465), or smtp://host (port 587), which
	// needs STARTTLS unless it is on loopback.
	URL string `json:"url,omitempty"`

	// The address that mail comes from.
	From string `json:"from,omitempty"`

	// The name to log in with. Default: no login.
	Username string `json:"username,omitempty"`

	// That name's password.
	Password string `json:"password,omitempty"`

	// Logs in with an OAuth token in place of a password, as Microsoft 365 demands. The
	// name then defaults to the from address.
	OAuth *SMTPOAuth `json:"oauth,omitempty"`

	// Default: none, as gateways add it to the text.
	Subject string `json:"subject,omitempty"`

	// The name to greet the server with. Default: this machine's host name.
	HELO string `json:"helo,omitempty"`

	// Each phone provider's name, and its gateway's domain or an address such as
	// {sms.to_national}@sms.example.net.
	Providers []sms.Field `json:"providers,omitempty"`

	SMSConnection
	sms.Sender `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*SMTPSender) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: smsNamespace + ".smtp", New: func() caddy.Module { return new(SMTPSender) }}
}

// Provision implements [caddy.Provisioner].
func (s *SMTPSender) Provision(caddy.Context) (err error) {
	s.Sender, err = s.build(new(placeholder.Resolver))
	return err
}

// Reaches implements [sms.Router].
func (s *SMTPSender) Reaches(provider string) bool { return sms.Reaches(s.Sender, provider) }

// Check implements [sms.Checker].
func (s *SMTPSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }

func (s *SMTPSender) build(r *placeholder.Resolver) (sms.Sender, error) {
	config := sms.SMTPConfig{
		URL:        r.TextOr("url", s.URL, "smtp://gateway.invalid"),
		From:       r.TextOr("from", s.From, "x@gateway.invalid"),
		Username:   r.TextOr("username", s.Username, "x"),
		Password:   r.TextOr("password", s.Password, "x"),
		OAuth:      s.OAuth.resolve(r),
		Subject:    r.TextOr("subject", s.Subject, "x"),
		HELO:       r.TextOr("helo", s.HELO, "x"),
		Connection: s.resolve(r),
	}
	for _, provider := range s.Providers {
		provider.Value = r.TextOr("provider", provider.Value, "gateway.invalid")
		config.Providers = append(config.Providers, provider)
	}
	if r.Err != nil {
		return nil, r.Err
	}
	return sms.NewSMTP(config)
}

// UnmarshalCaddyfile reads:
//
//	sms smtp <url> {
//		from <address>
//		provider <name> <domain or address>
//		username <name>
//		password <password>
//		oauth [microsoft|google] {
//			tenant <id or domain>
//			client_id <id>
//			client_secret <secret>
//			refresh_token <token>
//			token_url <url>
//			scope <scopes>
//		}
//		subject <text>
//		helo <host>
//		ca_file <path>
//		insecure_plaintext
//		timeout <duration>
//	}
func (s *SMTPSender) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	kind := d.Token()
	if !d.Args(&s.URL) {
		return d.Err("sms smtp must be followed by the mail server, as in smtp://mail.example.com:587")
	}
	err := s.withOptions(syntax.Block{
		"from":     syntax.Text(&s.From),
		"provider": smsFields(&s.Providers),
		"username": syntax.Text(&s.Username),
		"password": syntax.Text(&s.Password),
		"oauth":    smtpOAuth(&s.OAuth),
		"subject":  syntax.Text(&s.Subject),
		"helo":     syntax.Text(&s.HELO),
	}).Parse(d, "sms smtp")
	if err != nil {
		return err
	}
	return checkSenderOptions(kind, s.build)
}

// SMTPOAuth says how to get the access tokens that a mail server takes in place of a password.
type SMTPOAuth struct {
	// microsoft or google, which sets the defaults of token_url and scope.
	Service string `json:"service,omitempty"`

	// The id or domain of a Microsoft 365 organisation.
	Tenant string `json:"tenant,omitempty"`

	// The application that is registered there, and its secret.
	ClientID     string `json:"client_id,omitempty"`
	ClientSecret string `json:"client_secret,omitempty"`

	// The mailbox owner's grant, which Google needs. Default: the application acts in its own name.
	RefreshToken string `json:"refresh_token,omitempty"`

	// Where tokens come from. Default: by service.
	TokenURL string `json:"token_url,omitempty"`

	// What tokens are asked for, separated by spaces. Default: by service.
	Scope string `json:"scope,omitempty"`
}

// resolve returns nil for nil.
func (o *SMTPOAuth) resolve(r *placeholder.Resolver) *sms.SMTPOAuth {
	if o == nil {
		return nil
	}
	return &sms.SMTPOAuth{
		Service:      o.Service,
		Tenant:       r.TextOr("tenant", o.Tenant, "x"),
		ClientID:     r.TextOr("client_id", o.ClientID, "x"),
		ClientSecret: r.TextOr("client_secret", o.ClientSecret, "x"),
		RefreshToken: r.TextOr("refresh_token", o.RefreshToken, "x"),
		TokenURL:     r.TextOr("token_url", o.TokenURL, "https://gateway.invalid"),
		Scope:        r.TextOr("scope", o.Scope, "x"),
	}
}

func smtpOAuth(dst **SMTPOAuth) syntax.Option {
	return syntax.Once(func(d *caddyfile.Dispenser) error {
		o := new(SMTPOAuth)
		*dst = o
		d.Args(&o.Service) // it may be left out
		return syntax.Block{
			"tenant":        syntax.Text(&o.Tenant),
			"client_id":     syntax.Text(&o.ClientID),
			"client_secret": syntax.Text(&o.ClientSecret),
			"refresh_token": syntax.Text(&o.RefreshToken),
			"token_url":     syntax.Text(&o.TokenURL),
			"scope":         syntax.Text(&o.Scope),
		}.Parse(d, "oauth")
	})
}

var (
	_ sms.Sender            = (*SMTPSender)(nil)
	_ caddy.Provisioner     = (*SMTPSender)(nil)
	_ caddyfile.Unmarshaler = (*SMTPSender)(nil)
)
