package caddymodule

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate/remote"
)

// RemoteOptions are those of every backend that signs its requests.
type RemoteOptions struct {
	// The name of the key, which is sent with each request.
	KeyName string `json:"key_name,omitempty"`

	// The key's secret: 32 or more random characters. Whoever has it can answer
	// for the backend, so keep it out of the configuration with a placeholder.
	KeySecret string `json:"key_secret,omitempty"`

	// How long a call may take, with its wait for a turn. A login stops waiting
	// after 30s in any case. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How many calls may be under way. Further ones wait. Default: 16.
	MaxConcurrent int `json:"max_concurrent,omitempty"`
}

// withLimits adds the shared options to a backend's own.
func (o *RemoteOptions) withLimits(own block) block {
	own["timeout"], own["max_concurrent"] = duration(&o.Timeout), count(&o.MaxConcurrent)
	return own
}

func (o *RemoteOptions) keyOption() option {
	return once(func(d *caddyfile.Dispenser) error {
		if !d.Args(&o.KeyName, &o.KeySecret) {
			return d.Err("key needs a name and a secret, as in `key main {env.BACKEND_KEY}`")
		}
		if err := o.checkKey(); err != nil {
			return d.WrapErr(err)
		}
		return nil
	})
}

// checkKey leaves what is behind a placeholder to Provision.
func (o *RemoteOptions) checkKey() error {
	key := remote.Key{Name: o.KeyName, Secret: o.KeySecret}
	for _, part := range []*string{&key.Name, &key.Secret} {
		if hasPlaceholder(*part) {
			*part = strings.Repeat("x", 64)
		}
	}
	return key.Check()
}

// requireKey says how to write the key if there is none.
func (o *RemoteOptions) requireKey(example string) error {
	if o.KeyName == "" || o.KeySecret == "" {
		return fmt.Errorf("%w; add %s", remote.ErrNoKey, example)
	}
	return o.checkKey()
}

func (o *RemoteOptions) config() (remote.Config, error) {
	name, nameErr := expand("key", o.KeyName)
	secret, secretErr := expand("key", o.KeySecret)
	config := remote.Config{Key: remote.Key{Name: name, Secret: secret}, Timeout: time.Duration(o.Timeout), MaxConcurrent: o.MaxConcurrent}
	if err := errors.Join(nameErr, secretErr); err != nil {
		return config, fmt.Errorf("%w: %w", remote.ErrNoKey, err)
	}
	return config, nil
}
