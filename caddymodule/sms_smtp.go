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
		"subject":  syntax.Text(&s.Subject),
		"helo":     syntax.Text(&s.HELO),
	}).Parse(d, "sms smtp")
	if err != nil {
		return err
	}
	return checkSenderOptions(kind, s.build)
}

var (
	_ sms.Sender            = (*SMTPSender)(nil)
	_ caddy.Provisioner     = (*SMTPSender)(nil)
	_ caddyfile.Unmarshaler = (*SMTPSender)(nil)
)
