package caddymodule

import (
	"context"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func init() { caddy.RegisterModule(new(TwilioSender)) }

// TwilioSender sends texts through Twilio's Messages API.
type TwilioSender struct {
	// The account's id, which begins with AC.
	AccountSID string `json:"account_sid,omitempty"`

	// The account's token. An API key can take its place.
	AuthToken string `json:"auth_token,omitempty"`

	// An API key's id, which begins with SK.
	APIKeySID string `json:"api_key_sid,omitempty"`

	// That key's secret.
	APIKeySecret string `json:"api_key_secret,omitempty"`

	// The number or name that messages come from.
	From string `json:"from,omitempty"`

	// A messaging service, which picks the number if from is not set.
	MessagingServiceSID string `json:"messaging_service_sid,omitempty"`

	// Default: https://api.twilio.com.
	BaseURL string `json:"base_url,omitempty"`

	SMSConnection
	sms.Sender `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*TwilioSender) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: smsNamespace + ".twilio", New: func() caddy.Module { return new(TwilioSender) }}
}

// Provision implements [caddy.Provisioner].
func (s *TwilioSender) Provision(caddy.Context) (err error) {
	s.Sender, err = s.build(new(placeholder.Resolver))
	return err
}

// Check implements [sms.Checker].
func (s *TwilioSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }

func (s *TwilioSender) build(r *placeholder.Resolver) (sms.Sender, error) {
	config := sms.TwilioConfig{
		AccountSID:          r.TextOr("account_sid", s.AccountSID, "x"),
		AuthToken:           r.TextOr("auth_token", s.AuthToken, "x"),
		APIKeySID:           r.TextOr("api_key_sid", s.APIKeySID, "x"),
		APIKeySecret:        r.TextOr("api_key_secret", s.APIKeySecret, "x"),
		From:                r.TextOr("from", s.From, "x"),
		MessagingServiceSID: r.TextOr("messaging_service_sid", s.MessagingServiceSID, "x"),
		BaseURL:             r.TextOr("base_url", s.BaseURL, ""),
		Connection:          s.resolve(r),
	}
	if r.Err != nil {
		return nil, r.Err
	}
	return sms.NewTwilio(config)
}

// UnmarshalCaddyfile reads:
//
//	sms twilio {
//		account_sid <sid>
//		auth_token <token>
//		api_key_sid <sid>
//		api_key_secret <secret>
//		from <number or name>
//		messaging_service_sid <sid>
//		base_url <url>
//		ca_file <path>
//		insecure_plaintext
//		timeout <duration>
//	}
func (s *TwilioSender) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	kind := d.Token()
	err := s.withOptions(syntax.Block{
		"account_sid":           syntax.Text(&s.AccountSID),
		"auth_token":            syntax.Text(&s.AuthToken),
		"api_key_sid":           syntax.Text(&s.APIKeySID),
		"api_key_secret":        syntax.Text(&s.APIKeySecret),
		"from":                  syntax.Text(&s.From),
		"messaging_service_sid": syntax.Text(&s.MessagingServiceSID),
		"base_url":              syntax.Text(&s.BaseURL),
	}).Parse(d, "sms twilio")
	if err != nil {
		return err
	}
	return checkSenderOptions(kind, s.build)
}

var (
	_ sms.Sender            = (*TwilioSender)(nil)
	_ caddy.Provisioner     = (*TwilioSender)(nil)
	_ caddyfile.Unmarshaler = (*TwilioSender)(nil)
)
