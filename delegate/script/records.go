package script

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
)

func newAttempt(attempt delegate.Attempt) *sandbox.Record {
	fields := contextOf(attempt)
	fields["domain"] = starlark.String(attempt.Domain)
	fields["username"] = starlark.String(attempt.Username)
	fields["name"] = starlark.String(delegate.NormalizeName(attempt.Username))
	fields["password"] = starlark.String(attempt.Password)
	fields["supplied"] = starlark.Bool(attempt.Supplied)
	fields["recheck"] = starlark.Bool(attempt.Recheck)
	fields["dry_run"] = starlark.Bool(attempt.DryRun)
	return &sandbox.Record{Name: "attempt", Fields: fields, Secret: []string{"password"}}
}

// contextOf returns what is known of an attempt before there are credentials.
func contextOf(attempt delegate.Attempt) starlark.StringDict {
	address := ""
	if attempt.Address.IsValid() {
		address = attempt.Address.Unmap().String()
	}
	return starlark.StringDict{
		"service":     starlark.String(attempt.Service),
		"application": starlark.String(attempt.Application),
		"address":     starlark.String(address),
	}
}

var writableProperties = []string{
	"username", "full_name", "email", "comment", "roles", "unknown_roles", "phone", "phone_provider", "start_app", "start_path", "attributes",
}

func textProperties(user *delegate.Properties) map[string]*string {
	return map[string]*string{
		"id": &user.ID, "username": &user.Username, "full_name": &user.FullName, "email": &user.Email, "comment": &user.Comment,
		"phone": &user.Phone, "phone_provider": &user.PhoneProvider, "start_app": &user.StartApp, "start_path": &user.StartPath,
	}
}

func frozen[V starlark.Value](value V) V {
	value.Freeze()
	return value
}

func newUser(user delegate.Properties) *sandbox.Record {
	attributes := sandbox.Dict(user.Attributes, sandbox.List)
	fields := starlark.StringDict{"roles": sandbox.List(user.Roles), "groups": frozen(sandbox.List(user.Groups)), "attributes": attributes}
	fields["withheld_roles"] = frozen(sandbox.List(user.Withheld))
	fields["unknown_roles"], fields["password_changed"] = sandbox.List(user.UnknownRoles), starlark.None
	if !user.PasswordChanged.IsZero() {
		fields["password_changed"] = starlarktime.Time(user.PasswordChanged)
	}
	for name, text := range textProperties(&user) {
		fields[name] = starlark.String(*text)
	}
	return &sandbox.Record{Name: "user", Fields: fields, Writable: writableProperties}
}

func newPrincipal(principal delegate.Principal) *sandbox.Record {
	record := newUser(principal.Properties())
	record.Name = "principal"
	record.Fields["subject"] = starlark.String(principal.Subject())
	record.Fields["backend"] = starlark.String(principal.Source())
	record.Fields["domain"] = starlark.String(principal.Domain())
	return frozen(record)
}

// readUser is the reverse of newUser. Its errors begin with the field's name.
func readUser(fields starlark.StringDict) (user delegate.Properties, err error) {
	for name, text := range textProperties(&user) {
		if err := readText(fields[name], text); err != nil {
			return user, fmt.Errorf("%s: %w", name, err)
		}
	}
	for name, list := range map[string]*[]string{"roles": &user.Roles, "groups": &user.Groups, "unknown_roles": &user.UnknownRoles, "withheld_roles": &user.Withheld} {
		if fields[name] == starlark.None {
			continue
		}
		*list, err = readList(fields[name])
		if err != nil {
			return user, fmt.Errorf("%s: %w", name, err)
		}
	}
	user.Attributes, err = readAttributes(fields["attributes"])
	if err != nil {
		return user, fmt.Errorf("attributes: %w", err)
	}
	user.PasswordChanged, err = readTime(fields["password_changed"])
	if err != nil {
		return user, fmt.Errorf("password_changed: %w", err)
	}
	return user, nil
}

// readTime also takes what JSON has in place of a time.
func readTime(value starlark.Value) (time.Time, error) {
	switch value := value.(type) {
	case starlark.NoneType:
		return time.Time{}, nil
	case starlarktime.Time:
		return time.Time(value), nil
	case starlark.Int:
		if seconds, ok := value.Int64(); ok {
			return time.Unix(seconds, 0), nil
		}
	case starlark.String:
		if at, err := time.Parse(time.RFC3339, string(value)); err == nil {
			return at, nil
		}
	}
	return time.Time{}, errors.New("want a time, whole Unix seconds, or text such as 2026-03-01T09:30:00Z")
}

// readText takes what JSON commonly has in place of a string: null, or a whole
// number such as an id.
func readText(value starlark.Value, text *string) error {
	switch value := value.(type) {
	case starlark.NoneType:
	case starlark.String:
		*text = string(value)
	case starlark.Int:
		*text = value.String()
	default:
		return fmt.Errorf("got %s, want string", value.Type())
	}
	return nil
}

// readList takes a whole number for a string, as [readText] does.
func readList(value starlark.Value) ([]string, error) {
	list, ok := value.(starlark.Indexable)
	if _, isSequence := value.(starlark.Sequence); !ok || !isSequence {
		return sandbox.Strings(value)
	}
	items := make(starlark.Tuple, list.Len())
	for i := range items {
		items[i] = list.Index(i)
		if number, ok := items[i].(starlark.Int); ok {
			items[i] = starlark.String(number.String())
		}
	}
	return sandbox.Strings(items)
}

func readAttributes(value starlark.Value) (attributes map[string][]string, _ error) {
	dict, ok := value.(*starlark.Dict)
	switch {
	case value == starlark.None, ok && dict.Len() == 0:
		return nil, nil
	case !ok:
		return nil, fmt.Errorf("got %s, want dict", value.Type())
	}
	attributes = map[string][]string{}
	for key, value := range dict.Entries() {
		name, ok := key.(starlark.String)
		if !ok {
			return nil, errors.New("each name must be a string")
		}
		var text string
		var err error
		switch {
		case value == starlark.None:
		case readText(value, &text) == nil:
			attributes[string(name)] = []string{text}
		default:
			attributes[string(name)], err = readList(value)
			if err != nil {
				return nil, fmt.Errorf("%s: %w, or one string", name, err)
			}
		}
	}
	return attributes, nil
}

// newToken returns a record whose set_format gives the token a new code.
func newToken(token *delegate.Token) *sandbox.Record {
	fields := starlark.StringDict{
		"code":           starlark.String(token.Code()),
		"phone":          starlark.String(token.Phone),
		"phone_provider": starlark.String(token.PhoneProvider),
		"life":           starlarktime.Duration(token.Life),
		"text":           starlark.String(token.Text),
		"delivered":      starlark.Bool(token.Delivered),
	}
	fields["set_format"] = sandbox.Builtin("token.set_format", func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (_ starlark.Value, err error) {
		var alphabet string
		var length int
		if err := starlark.UnpackArgs("", args, kwargs, "alphabet", &alphabet, "length", &length); err != nil {
			return nil, err
		}
		*token, err = token.WithFormat(alphabet, length)
		fields["code"] = starlark.String(token.Code())
		sandbox.HideFrom(thread, token.Code())
		return starlark.None, err
	})
	return &sandbox.Record{Name: "token", Fields: fields, Secret: []string{"code"}, Writable: []string{"text", "delivered"}}
}

// A cookie of this length or more is kept out of the log. A shorter one is probably a
// preference, and hiding its value would garble other text.
const minSecretCookieBytes = 16

func newRequest(r *http.Request, attempt delegate.Attempt, page *url.URL) *sandbox.Record {
	cookies := url.Values{}
	for _, cookie := range r.Cookies() {
		cookies.Add(cookie.Name, cookie.Value)
	}
	fields := contextOf(attempt)
	fields["method"] = starlark.String(r.Method)
	fields["host"] = hostName(r.Host)
	fields["path"] = starlark.String(r.URL.Path)
	fields["query"] = firstValues(r.URL.Query())
	fields["cookies"] = firstValues(cookies)
	fields["headers"] = sandbox.Headers(r.Header)
	fields["page"] = newPage(page)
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

// newPage gives every field even for no page, so that a hook need not test for one.
func newPage(page *url.URL) *sandbox.Record {
	page = cmp.Or(page, new(url.URL))
	return &sandbox.Record{Name: "page", Secret: []string{"query"}, Fields: starlark.StringDict{
		"host": hostName(page.Host), "path": starlark.String(page.Path), "query": firstValues(page.Query()),
	}}
}

func hostName(host string) starlark.String {
	return starlark.String(strings.TrimSuffix(strings.ToLower((&url.URL{Host: host}).Hostname()), "."))
}

func requestFields() []string {
	return newRequest(&http.Request{URL: new(url.URL)}, delegate.Attempt{}, nil).Fields.Keys()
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
