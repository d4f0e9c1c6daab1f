package caddymodule

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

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
