package caddymodule

import (
	"crypto/x509"
	"fmt"
	"maps"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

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
func (c *SMSConnection) withOptions(own block) block {
	maps.Copy(own, block{
		"ca_file":            filePath(&c.CAFile),
		"insecure_plaintext": flag(&c.InsecurePlaintext),
		"timeout":            duration(&c.Timeout),
	})
	return own
}

func (c *SMSConnection) resolve(r *resolver) sms.Connection {
	connection := sms.Connection{InsecurePlaintext: c.InsecurePlaintext, Timeout: time.Duration(c.Timeout)}
	if c.CAFile == "" {
		return connection
	}
	connection.RootCAs = x509.NewCertPool()
	if !r.dry && r.err == nil {
		connection.RootCAs, r.err = authoritiesIn(c.CAFile)
	}
	return connection
}

// rehearseSender reports a mistake in a sender's options at the line of its kind,
// by building one with a dry resolver.
func rehearseSender(kind caddyfile.Token, build func(*resolver) (sms.Sender, error)) error {
	if _, err := build(&resolver{dry: true}); err != nil {
		return errorAt(kind, fmt.Errorf("sms %s: %w", kind.Text, err))
	}
	return nil
}

// smsFields is a repeatable option with a name and a value.
func smsFields(dst *[]sms.Field) option {
	return func(d *caddyfile.Dispenser) error {
		var field sms.Field
		if name := d.Val(); !d.Args(&field.Name, &field.Value) {
			return d.Errf("%s needs a name and a value", name)
		}
		*dst = append(*dst, field)
		return nil
	}
}
