package caddymodule

import (
	"cmp"
	"errors"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/remote"
)

func init() {
	caddy.RegisterModule(new(HTTPBackend))
	caddy.RegisterModule(new(RegistryBackend))
}

// WebService holds what the http and registry backends share. Any text may hold
// {env.NAME} or {file.PATH}.
type WebService struct {
	RemoteOptions

	// The address: https://, or http:// to loopback.
	URL string `json:"url,omitempty"`

	// Allow http:// to any host, which shows every password to the network.
	InsecurePlaintext bool `json:"insecure_plaintext,omitempty"`

	// A file, PEM or DER, with the only authorities to trust. Default: the system's.
	CAFile string `json:"ca_file,omitempty"`

	// PEM files with a certificate to show to the server, and its key.
	ClientCertificateFile string `json:"client_certificate_file,omitempty"`
	ClientKeyFile         string `json:"client_key_file,omitempty"`

	*remote.Backend `json:"-"`
}

// parse reads the URL and the block, whose key is written as in keyExample.
func (w *WebService) parse(d *caddyfile.Dispenser, own block, keyExample string) error {
	d.Next()
	kind := d.Token()
	if !d.Args(&w.URL) {
		return d.Errf("backend %s needs a URL, such as https://users.example.com", kind.Text)
	}
	own["insecure_plaintext"], own["ca_file"] = flag(&w.InsecurePlaintext), filePath(&w.CAFile)
	own["client_certificate"] = certificatePair(&w.ClientCertificateFile, &w.ClientKeyFile)
	if err := w.withLimits(own).parse(d, "backend "+kind.Text); err != nil {
		return err
	}
	err := w.requireKey(keyExample)
	if err == nil && !hasPlaceholder(w.URL) {
		err = remote.HTTP{URL: w.URL, InsecurePlaintext: w.InsecurePlaintext}.Check()
	}
	if err != nil {
		return errorAt(kind, err)
	}
	return nil
}

func (w *WebService) resolve() (service remote.HTTP, config remote.Config, _ error) {
	var failures [5]error
	service.InsecurePlaintext = w.InsecurePlaintext
	config, failures[0] = w.config()
	service.URL, failures[1] = expand("url", w.URL)
	service.CA, failures[2] = readOptionFile("ca_file", w.CAFile)
	service.ClientCertificate, failures[3] = readOptionFile("client_certificate", w.ClientCertificateFile)
	service.ClientKey, failures[4] = readOptionFile("client_certificate", w.ClientKeyFile)
	return service, config, cmp.Or(failures[:]...)
}

// Cleanup closes idle connections. Logins under way still finish.
func (w *WebService) Cleanup() error {
	if w.Backend == nil {
		return nil
	}
	return w.Close()
}

// HTTPBackend asks a web service of your own, which signs its replies.
type HTTPBackend struct{ WebService }

// CaddyModule implements [caddy.Module].
func (*HTTPBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".http", New: func() caddy.Module { return new(HTTPBackend) }}
}

// UnmarshalCaddyfile reads this, in which only the key is required:
//
//	http <url> {
//		key <name> <secret>
//		ca_file <path>
//		client_certificate <certificate path> <key path>
//		insecure_plaintext
//		timeout <duration>
//		max_concurrent <number>
//	}
func (h *HTTPBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return h.parse(d, block{"key": h.keyOption()}, "`key <name> <secret>`")
}

// Provision reads the key and certificates. It connects to nothing.
func (h *HTTPBackend) Provision(caddy.Context) error {
	service, config, err := h.resolve()
	if err != nil {
		return err
	}
	config.AllowLocal = true
	h.Backend, err = remote.NewHTTP(service, config)
	return err
}

// RegistryBackend asks another Gatehouse, whose login site is at the URL. The
// key's name is this member's.
type RegistryBackend struct {
	WebService

	// The registry's domain to ask about. Default: the domain of the login.
	Domain string `json:"domain,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*RegistryBackend) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: backendNamespace + ".registry", New: func() caddy.Module { return new(RegistryBackend) }}
}

// UnmarshalCaddyfile reads this, and the options of the http backend:
//
//	registry <url> {
//		member <name>
//		key <secret>
//		domain <name>
//	}
func (r *RegistryBackend) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	own := block{"member": text(&r.KeyName), "key": text(&r.KeySecret), "domain": text(&r.Domain)}
	return r.parse(d, own, "`member <name>` and `key <secret>`, as the registry has them")
}

// Provision reads the key and certificates. It connects to nothing.
func (r *RegistryBackend) Provision(caddy.Context) error {
	service, config, err := r.resolve()
	if err != nil {
		return err
	}
	if strings.Contains(service.URL, "?") {
		return errors.New("the registry's URL takes no query; write one such as https://login.example.com")
	}
	const path = "/.gatehouse/registry"
	service.URL = strings.TrimSuffix(strings.TrimRight(service.URL, "/"), path) + path
	domain, err := expand("domain", r.Domain)
	if err != nil {
		return err
	}
	config.Domain = delegate.NormalizeName(domain)
	r.Backend, err = remote.NewHTTP(service, config)
	return err
}

var (
	_ builtInBackend     = (*HTTPBackend)(nil)
	_ builtInBackend     = (*RegistryBackend)(nil)
	_ caddy.CleanerUpper = (*WebService)(nil)
)
