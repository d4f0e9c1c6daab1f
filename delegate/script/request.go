package script

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

// A shorter cookie is a preference, and hiding it would only garble the log.
const minSecretCookieBytes = 16

func newRequest(r *http.Request, attempt delegate.Attempt) *sandbox.Record {
	cookies := url.Values{}
	for _, cookie := range r.Cookies() {
		cookies.Add(cookie.Name, cookie.Value)
	}
	fields := contextOf(attempt)
	fields["method"] = starlark.String(r.Method)
	fields["host"] = starlark.String(strings.TrimSuffix(strings.ToLower((&url.URL{Host: r.Host}).Hostname()), "."))
	fields["path"] = starlark.String(r.URL.Path)
	fields["query"] = firstValues(r.URL.Query())
	fields["cookies"] = firstValues(cookies)
	fields["headers"] = sandbox.Headers(r.Header)
	fields["tls"] = starlark.Bool(r.TLS != nil)

	var certificates []starlark.Value
	fields["verified_certificate"] = starlark.None
	// Until the handshake ends, nothing proves that the client holds the key.
	if r.TLS != nil && r.TLS.HandshakeComplete {
		for _, certificate := range r.TLS.PeerCertificates {
			certificates = append(certificates, newCertificate(certificate, nil))
		}
		// Only the first is the client's own: it can append any others.
		if len(r.TLS.VerifiedChains) > 0 && len(certificates) > 0 {
			chain := r.TLS.VerifiedChains[0]
			certificates[0] = newCertificate(chain[0], chain[len(chain)-1])
			fields["verified_certificate"] = certificates[0]
		}
	}
	fields["certificates"] = starlark.NewList(certificates)
	return frozen(&sandbox.Record{Name: "request", Fields: fields, Secret: []string{"query", "cookies", "headers"}})
}

func requestFields() []string {
	return newRequest(&http.Request{URL: new(url.URL)}, delegate.Attempt{}).Fields.Keys()
}

func firstValues(values url.Values) *starlark.Dict {
	return sandbox.Dict(values, func(all []string) starlark.String { return starlark.String(all[0]) })
}

// newCertificate takes the root that vouches for the certificate, or nil.
func newCertificate(certificate, root *x509.Certificate) *sandbox.Record {
	var uris []string
	for _, uri := range certificate.URIs {
		uris = append(uris, uri.String())
	}
	return &sandbox.Record{Name: "certificate", Fields: starlark.StringDict{
		"verified":         starlark.Bool(root != nil),
		"root_fingerprint": fingerprint(root),
		"fingerprint":      fingerprint(certificate),
		"subject":          starlark.String(certificate.Subject.String()),
		"common_name":      starlark.String(certificate.Subject.CommonName),
		"issuer":           starlark.String(certificate.Issuer.String()),
		"serial":           starlark.String(certificate.SerialNumber.Text(16)),
		"dns_names":        sandbox.List(certificate.DNSNames),
		"emails":           sandbox.List(certificate.EmailAddresses),
		"uris":             sandbox.List(uris),
		"not_after":        starlarktime.Time(certificate.NotAfter),
	}}
}

func fingerprint(certificate *x509.Certificate) starlark.String {
	if certificate == nil {
		return ""
	}
	sum := sha256.Sum256(certificate.Raw)
	return starlark.String(hex.EncodeToString(sum[:]))
}

// secretsOf returns the credentials that a request is known to carry.
func secretsOf(r *http.Request) []string {
	_, password, _ := r.BasicAuth()
	authorization := r.Header.Get("Authorization")
	secrets := []string{password, authorization[strings.IndexByte(authorization, ' ')+1:]}
	for _, cookie := range r.Cookies() {
		if len(cookie.Value) >= minSecretCookieBytes {
			secrets = append(secrets, cookie.Value)
		}
	}
	return secrets
}
