package caddymodule

import (
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/phone"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

const (
	// maxCodeLife is the limit in NIST SP 800-63B.
	maxCodeLife = 10 * time.Minute

	maxMessageBytes = 500
)

// SMSPolicy says which numbers are texted, what with, and how often.
type SMSPolicy struct {
	// The country of numbers that have no country code, such as GB. Default:
	// none; such numbers cannot be used.
	Region string `json:"region,omitempty"`

	// The only countries that are texted. Default: all.
	Countries []string `json:"countries,omitempty"`

	// Lets users give a number of their own, which a code confirms.
	SelfRegister bool `json:"self_register,omitempty"`

	// Accepts a changed number from the backend without an operator's approval. Safe only
	// where users cannot edit their own.
	TrustAttribute bool `json:"trust_attribute,omitempty"`

	// The wording, for all applications or for one. Default: a built-in sentence.
	Messages []SMSMessage `json:"messages,omitempty"`

	// How long a code works, at most 10m. Default: 5m.
	CodeLife caddy.Duration `json:"code_life,omitempty"`

	// How long a user waits before the next code. Default: 30s.
	CoolDown caddy.Duration `json:"cool_down,omitempty"`

	// The most texts in an hour for one account, to one number, and in all.
	// Defaults: 10, 10 and 1000.
	PerAccount int `json:"per_account,omitempty"`
	PerNumber  int `json:"per_number,omitempty"`
	Overall    int `json:"overall,omitempty"`
}

// SMSMessage is the wording of a text. It may hold {code}, {name}, {application} and
// {minutes}. The line that phones fill codes in from is added to it.
type SMSMessage struct {
	// An origin, or "client:" and a client's id. Default: all others.
	Application string `json:"application,omitempty"`

	Text string `json:"text"`
}

func (a *App) parseSender(d *caddyfile.Dispenser) error {
	kind, module, err := syntax.ParseGuest(d, "sms", smsNamespace, nil)
	if err == nil {
		a.SMSRaw = append(a.SMSRaw, caddyconfig.JSONModuleObject(module, "kind", kind.Text, nil))
	}
	return err
}

func (p *SMSPolicy) parse(d *caddyfile.Dispenser) error {
	start := d.Token()
	err := syntax.Block{
		"region":          syntax.Checked(&p.Region, sms.CheckRegion),
		"countries":       syntax.List(&p.Countries, sms.CheckRegion),
		"self_register":   syntax.Flag(&p.SelfRegister),
		"trust_attribute": syntax.Flag(&p.TrustAttribute),
		"message":         p.parseMessage,
		"code_life":       syntax.Duration(&p.CodeLife),
		"cool_down":       syntax.Duration(&p.CoolDown),
		"per_account":     syntax.Count(&p.PerAccount),
		"per_number":      syntax.Count(&p.PerNumber),
		"overall":         syntax.Count(&p.Overall),
	}.Parse(d, "sms_policy")
	if err != nil {
		return err
	}
	if _, err := p.resolve(); err != nil {
		return syntax.ErrorAt(start, fmt.Errorf("sms_policy: %w", err))
	}
	return nil
}

func (p *SMSPolicy) parseMessage(d *caddyfile.Dispenser) error {
	switch values := d.RemainingArgs(); len(values) {
	case 1:
		p.Messages = append(p.Messages, SMSMessage{Text: values[0]})
	case 2:
		p.Messages = append(p.Messages, SMSMessage{values[0], values[1]})
	default:
		return d.Err(`write: message [<application>] "<text>"`)
	}
	return nil
}

func (p *SMSPolicy) resolve() (phone.Policy, error) {
	t := phone.Policy{
		Region: strings.ToUpper(p.Region), SelfRegister: p.SelfRegister, TrustBackend: p.TrustAttribute, Messages: map[string]string{},
		Life:       time.Duration(p.CodeLife),
		TextLimits: throttle.TextLimits{CoolDown: time.Duration(p.CoolDown), PerAccount: p.PerAccount, PerNumber: p.PerNumber, Overall: p.Overall},
	}
	if t.Life > maxCodeLife || min(t.Life, t.CoolDown) < 0 || min(t.PerAccount, t.PerNumber, t.Overall) < 0 {
		return t, errors.New("code_life can be at most 10m, and no value can be negative")
	}
	for _, country := range p.Countries {
		t.Countries = append(t.Countries, strings.ToUpper(country))
	}
	regions := slices.DeleteFunc(append([]string{t.Region}, t.Countries...), func(region string) bool { return region == "" })
	if err := syntax.CheckAll("region or countries", regions, sms.CheckRegion); err != nil {
		return t, err
	}
	for _, m := range p.Messages {
		if m.Application != "" && !strings.HasPrefix(m.Application, audit.ClientPrefix) {
			origin, err := site.ParseOrigin(m.Application)
			if err != nil {
				return t, fmt.Errorf("message: %w, or client:<id>", err)
			}
			m.Application = string(origin.WithoutFinalDot())
		}
		if _, twice := t.Messages[m.Application]; twice || !strings.Contains(m.Text, "{code}") || len(m.Text) > maxMessageBytes {
			return t, fmt.Errorf("each application takes one message, of at most %d bytes, that holds {code}", maxMessageBytes)
		}
		t.Messages[m.Application] = m.Text
	}
	return t, nil
}

func (a *App) provisionTexts() (err error) {
	a.config.Texts, err = a.SMSPolicy.resolve()
	if err != nil {
		return fmt.Errorf("sms_policy: %w", err)
	}
	if len(a.SMSRaw) == 0 {
		return nil
	}
	if !a.config.Policy.Methods.Has(mfa.SMS) {
		a.logger.Warn("an SMS sender is configured and will not be used; add sms to second_factor")
	}
	modules, err := a.ctx.LoadModule(a, "SMSRaw")
	if err != nil {
		return err
	}
	for _, module := range modules.([]any) {
		sender, ok := module.(sms.Sender)
		if !ok {
			return fmt.Errorf("the module %s does not implement sms.Sender", caddy.GetModuleID(module))
		}
		a.addSender(caddy.GetModuleName(module), sender)
	}
	return nil
}

// addSender names a sender by its kind, and a second of one kind as in http-2.
func (a *App) addSender(kind string, sender sms.Sender) {
	senders, name := &a.config.Operations.Senders, kind
	for n := 2; slices.ContainsFunc(*senders, func(s engine.Sender) bool { return s.Name == name }); n++ {
		name = fmt.Sprintf("%s-%d", kind, n)
	}
	*senders = append(*senders, engine.Sender{Name: name, Sender: sender})
}

// mayText reports whether sms_policy allows a backend's number to be texted.
func (a *App) mayText(number, country string) bool {
	chosen, _ := a.config.Texts.Choose(delegate.Properties{Phone: number, PhoneRegion: country}, "")
	return chosen != ""
}

// reachesProvider reports whether any sender can text the users of a phone provider.
func (a *App) reachesProvider(provider string) bool {
	return slices.ContainsFunc(a.config.Operations.Senders, func(s engine.Sender) bool { return sms.Reaches(s.Sender, provider) })
}

const smsNamespace = "gatehouse.sms"

// SMSConnection holds the options that every sender with a gateway has.
type SMSConnection struct {
	// A PEM or DER file of authorities to trust instead of the system's.
	CAFile string `json:"ca_file,omitempty"`

	// Lets codes and credentials leave this host unencrypted.
	InsecurePlaintext bool `json:"insecure_plaintext,omitempty"`

	// How long one send may take. The user waits meanwhile. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`
}

// withOptions adds the shared options to a sender's own.
func (c *SMSConnection) withOptions(own syntax.Block) syntax.Block {
	maps.Copy(own, syntax.Block{
		"ca_file":            syntax.FilePath(&c.CAFile),
		"insecure_plaintext": syntax.Flag(&c.InsecurePlaintext),
		"timeout":            syntax.Duration(&c.Timeout),
	})
	return own
}

func (c *SMSConnection) resolve(r *placeholder.Resolver) sms.Connection {
	connection := sms.Connection{InsecurePlaintext: c.InsecurePlaintext, Timeout: time.Duration(c.Timeout)}
	if c.CAFile == "" {
		return connection
	}
	connection.RootCAs = x509.NewCertPool()
	if !r.Dry && r.Err == nil {
		connection.RootCAs, r.Err = placeholder.ReadAuthorities(c.CAFile)
	}
	return connection
}

// checkSenderOptions reports a mistake in a sender's options at the line of its kind,
// by building one with a dry resolver.
func checkSenderOptions(kind caddyfile.Token, build func(*placeholder.Resolver) (sms.Sender, error)) error {
	if _, err := build(&placeholder.Resolver{Dry: true}); err != nil {
		return syntax.ErrorAt(kind, fmt.Errorf("sms %s: %w", kind.Text, err))
	}
	return nil
}

// smsFields is a repeatable option with a name and a value.
func smsFields(dst *[]sms.Field) syntax.Option {
	return func(d *caddyfile.Dispenser) error {
		var field sms.Field
		if name := d.Val(); !d.Args(&field.Name, &field.Value) {
			return d.Errf("%s needs a name and a value", name)
		}
		*dst = append(*dst, field)
		return nil
	}
}

func init() { caddy.RegisterModule(new(LogSender)) }

// LogSender writes texts to Caddy's log instead of sending them. Whoever reads
// the log can pass anyone's second factor, so it is only for trying things out.
type LogSender struct {
	sms.Sender `json:"-"`
}

// CaddyModule implements [caddy.Module].
func (*LogSender) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: smsNamespace + ".log", New: func() caddy.Module { return new(LogSender) }}
}

// Provision implements [caddy.Provisioner].
func (s *LogSender) Provision(ctx caddy.Context) error {
	s.Sender = sms.NewLog(loggerOf(ctx))
	return nil
}

// UnmarshalCaddyfile reads:
//
//	sms log
func (*LogSender) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() || d.NextBlock(d.Nesting()) {
		return d.Err("sms log takes no values and no options")
	}
	return nil
}

var (
	_ sms.Sender            = (*LogSender)(nil)
	_ caddy.Provisioner     = (*LogSender)(nil)
	_ caddyfile.Unmarshaler = (*LogSender)(nil)
)
