package caddymodule

import (
	"context"
	"fmt"
	"regexp"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func init() { caddy.RegisterModule(new(HTTPSender)) }

// HTTPSender sends texts through any gateway that takes one HTTP request for
// each. [sms.HTTPConfig] lists the placeholders.
type HTTPSender struct {
	// Where the request goes. Placeholders after the host are escaped.
	URL string `json:"url,omitempty"`

	// GET, POST or PUT. Default: POST with a body, GET without.
	Method string `json:"method,omitempty"`

	// Parameters added to the URL.
	Query []sms.Field `json:"query,omitempty"`

	// The fields of a form-encoded body.
	Form []sms.Field `json:"form,omitempty"`

	// A JSON body, with placeholders inside its strings.
	JSON string `json:"json,omitempty"`

	// Request headers.
	Header []sms.Field `json:"header,omitempty"`

	// The name for HTTP Basic authentication.
	Username string `json:"username,omitempty"`

	// The password for HTTP Basic authentication.
	Password string `json:"password,omitempty"`

	// The statuses that mean success. Default: 200 to 299.
	SuccessStatus []int `json:"success_status,omitempty"`

	// A regular expression that must match in the reply.
	SuccessBody string `json:"success_body,omitempty"`

	// Paths in a JSON reply, and the values that they must have.
	SuccessJSON []sms.Field `json:"success_json,omitempty"`

	SMSConnection
	sms.Sender `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*HTTPSender) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: smsNamespace + ".http", New: func() caddy.Module { return new(HTTPSender) }}
}

// Provision implements [caddy.Provisioner].
func (s *HTTPSender) Provision(caddy.Context) (err error) {
	s.Sender, err = s.build(new(placeholder.Resolver))
	return err
}

// Reaches implements [sms.Router].
func (s *HTTPSender) Reaches(provider string) bool { return sms.Reaches(s.Sender, provider) }

// Check implements [sms.Checker].
func (s *HTTPSender) Check(ctx context.Context) error { return s.Sender.(sms.Checker).Check(ctx) }

// placeholderBeforePath finds a placeholder in a URL's scheme or host, which cannot be
// checked until it is expanded.
var placeholderBeforePath = regexp.MustCompile(`^(\w+://)?([^/?{]*\{(env|file)\.[^{}]+\})+[^/?]*`)

func (s *HTTPSender) build(r *placeholder.Resolver) (sms.Sender, error) {
	config := sms.HTTPConfig{
		URL: s.URL, Method: s.Method, Query: s.Query, Form: s.Form, JSON: s.JSON, Header: s.Header,
		Username:   r.TextOr("basic_auth", s.Username, "x"),
		Password:   r.TextOr("basic_auth", s.Password, "x"),
		Success:    sms.Success{Status: s.SuccessStatus, JSON: s.SuccessJSON},
		Connection: s.resolve(r),
		Resolve: func(value string) (string, error) {
			if r.Dry {
				return "x", nil
			}
			return placeholder.Expand(value, value)
		},
	}
	if r.Err != nil {
		return nil, r.Err
	}
	if r.Dry {
		config.URL = placeholderBeforePath.ReplaceAllLiteralString(s.URL, "https://gateway.invalid")
	}
	if s.SuccessBody != "" {
		var err error
		config.Success.Body, err = regexp.Compile(s.SuccessBody)
		if err != nil {
			return nil, fmt.Errorf("success_body: %w", err)
		}
	}
	return sms.NewHTTP(config)
}

// UnmarshalCaddyfile reads:
//
//	sms http <url> {
//		method GET|POST|PUT
//		query <name> <value>
//		form <name> <value>
//		json <document>
//		header <name> <value>
//		basic_auth <name> <password>
//		success_status <status>...
//		success_body <regexp>
//		success_json <path> <value>
//		ca_file <path>
//		insecure_plaintext
//		timeout <duration>
//	}
func (s *HTTPSender) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	kind := d.Token()
	if !d.Args(&s.URL) {
		return d.Err("sms http must be followed by the gateway's URL")
	}
	err := s.withOptions(syntax.Block{
		"method": syntax.Text(&s.Method),
		"query":  smsFields(&s.Query),
		"form":   smsFields(&s.Form),
		"json":   syntax.Text(&s.JSON),
		"header": smsFields(&s.Header),
		"basic_auth": syntax.Once(func(d *caddyfile.Dispenser) error {
			if !d.Args(&s.Username, &s.Password) {
				return d.Err("basic_auth needs a name and a password")
			}
			return nil
		}),
		"success_status": syntax.List(new([]string), func(value string) error {
			status, err := strconv.Atoi(value)
			if err != nil {
				return fmt.Errorf("%q is not a status such as 202", value)
			}
			s.SuccessStatus = append(s.SuccessStatus, status)
			return nil
		}),
		"success_body": syntax.Text(&s.SuccessBody),
		"success_json": smsFields(&s.SuccessJSON),
	}).Parse(d, "sms http")
	if err != nil {
		return err
	}
	return checkSenderOptions(kind, s.build)
}

var (
	_ sms.Sender            = (*HTTPSender)(nil)
	_ caddy.Provisioner     = (*HTTPSender)(nil)
	_ caddyfile.Unmarshaler = (*HTTPSender)(nil)
)
