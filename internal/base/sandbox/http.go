package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.starlark.net/starlark"
	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// web makes a script's HTTP requests, to the servers that it may reach.
type web struct {
	allowed map[string]bool // by origin

	// A transport, unlike a client, follows no redirect, which could carry a
	// password or a key to another server.
	transport *http.Transport
}

func newWeb(options Options) (*web, error) {
	w := &web{allowed: map[string]bool{}, transport: httpclient.NewTransport(httpclient.Options{
		TrustedURLs: true, RootCAs: options.RootCAs, Timeout: options.Timeout, MaxConnections: 64, IdleConnections: 8, Gzip: true,
	})}
	for _, host := range options.AllowHosts {
		address, err := parseHost(host)
		if err != nil {
			return nil, fmt.Errorf("allow_hosts: %w", err)
		}
		if address.Scheme == "http" && !loopback.Is(strings.ToLower(address.Hostname())) && !options.InsecureAllowHTTP {
			return nil, fmt.Errorf("allow_hosts: requests to %s would be unencrypted; use https://, or add insecure_allow_http", host)
		}
		w.allowed[originOf(address)] = true
	}
	return w, nil
}

// CheckHost says what is wrong with an entry of [Options.AllowHosts]. One is a
// host, with a port unless that is 443, or an https:// or http:// URL with no path.
func CheckHost(host string) error {
	_, err := parseHost(host)
	return err
}

func parseHost(host string) (*url.URL, error) {
	if strings.ContainsAny(host, "@?") {
		return nil, errors.New("a host takes no user name, password or query")
	}
	text := host
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	address, err := url.Parse(text)
	if err == nil && address.Port() != "" {
		_, err = strconv.ParseUint(address.Port(), 10, 16)
	}
	if err != nil || address.Hostname() == "" || (address.Scheme != "https" && address.Scheme != "http") ||
		len(address.Path) > 1 || strings.ContainsAny(host, "*,#") {
		return nil, fmt.Errorf("%q is not a host such as api.example.com, api.example.com:8443 or http://localhost:8080; "+
			"it takes no path, wildcard or comma", host)
	}
	return address, nil
}

func originOf(address *url.URL) string {
	port := "443"
	if address.Scheme == "http" {
		port = "80"
	}
	// Only ASCII: İ lowers to i, and yet the name that is dialled is another.
	host := strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII {
			return r
		}
		return unicode.ToLower(r)
	}, address.Hostname())
	return address.Scheme + "://" + net.JoinHostPort(host, cmp.Or(address.Port(), port))
}

func (w *web) checkOrigin(origin string) error {
	if !w.allowed[origin] {
		return fmt.Errorf("the script may not reach %s; add it to allow_hosts", origin)
	}
	return nil
}

const maxRequests = 20 // in one call

var httpModule = Module("http", map[string]Func{
	"get": send(http.MethodGet), "post": send(http.MethodPost), "put": send(http.MethodPut),
	"patch": send(http.MethodPatch), "delete": send(http.MethodDelete),
})

// outgoing is the arguments of a request.
type outgoing struct {
	address              string
	query, form, headers fields
	json                 starlark.Value
	body                 data
}

// fields is an argument that is a dict of strings.
type fields url.Values

func (f *fields) Unpack(value starlark.Value) error {
	dict, ok := value.(*starlark.Dict)
	if !ok {
		return fmt.Errorf("got %s, want dict", value.Type())
	}
	*f = fields{}
	for key, value := range dict.Entries() {
		name, isName := key.(starlark.String)
		text, isText := value.(starlark.String)
		if !isName || !isText {
			return errors.New("its keys and values must be strings")
		}
		url.Values(*f).Add(string(name), string(text))
	}
	return CheckSize(dict)
}

func send(method string) Func {
	return func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		var o outgoing
		var timeout span
		required := true
		err := starlark.UnpackArgs("", args, kwargs, "url", &o.address, "query??", &o.query, "headers??", &o.headers,
			"json?", &o.json, "form??", &o.form, "body??", &o.body, "timeout??", &timeout, "required?", &required)
		if err != nil {
			return nil, err
		}
		ctx, err := Context(thread)
		if err != nil {
			return nil, err
		}
		r := runOf(thread)
		ctx, cancel := context.WithTimeout(ctx, cmp.Or(time.Duration(timeout), r.script.options.Timeout))
		defer cancel()
		request, err := o.request(ctx, method)
		if err != nil {
			return nil, err
		}
		origin := originOf(request.URL)
		if err := r.script.web.checkOrigin(origin); err != nil {
			return nil, err
		}
		r.requests++
		if r.requests > maxRequests {
			return nil, fmt.Errorf("more than %d requests in one call", maxRequests)
		}

		response, err := r.script.web.exchange(request)
		err = cause.Explain(err)
		switch {
		case err == nil:
			return response, nil
		case required:
			// The path and query stay out: they may hold a key.
			return nil, fmt.Errorf("%s: %w", origin, err)
		}
		r.script.options.Logger.WarnContext(ctx, "a script's request failed", "server", origin, "error", r.scrub(err.Error()))
		return starlark.None, nil
	}
}

func (o outgoing) request(ctx context.Context, method string) (_ *http.Request, err error) {
	body, contentType := []byte(o.body), ""
	switch {
	case o.json != nil && o.form != nil, o.body != nil && (o.json != nil || o.form != nil):
		return nil, errors.New("give only one of json, form and body")
	case o.form != nil:
		body, contentType = []byte(url.Values(o.form).Encode()), "application/x-www-form-urlencoded"
	case o.json != nil:
		body, err = ToJSON(o.json)
		if err != nil {
			return nil, err
		}
		contentType = "application/json"
	}
	request, err := http.NewRequestWithContext(ctx, method, o.address, bytes.NewReader(body))
	if err != nil || request.URL.Host == "" || request.URL.User != nil || len(o.address) > 8<<10 {
		return nil, errors.New("want a URL of at most 8 KiB that begins with https:// and has no password in it")
	}
	// Such a segment comes from a typed name, and would lead to another resource.
	if slices.ContainsFunc(strings.Split(request.URL.Path, "/"), func(segment string) bool { return segment == "." || segment == ".." }) {
		return nil, errors.New("the URL's path holds a . or .. segment")
	}
	if o.query != nil {
		request.URL.RawQuery = strings.TrimPrefix(request.URL.RawQuery+"&"+url.Values(o.query).Encode(), "&")
	}
	request.Header.Set("User-Agent", "Gatehouse")
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	for name, values := range o.headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(values[0]) {
			return nil, fmt.Errorf("the header %q has a line break or another character that no header can hold", name)
		}
		request.Header.Set(name, values[0])
	}
	return request, nil
}

func (w *web) exchange(request *http.Request) (starlark.Value, error) {
	response, err := w.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxValueBytes+1))
	if err != nil {
		return nil, err
	}
	if len(body) > maxValueBytes {
		return nil, fmt.Errorf("the reply is longer than %d bytes", maxValueBytes)
	}
	_, declared, _ := mime.ParseMediaType(response.Header.Get("Content-Type")) // a malformed one declares nothing
	text, undecodable := textfile.FromCharset(body, declared["charset"])
	if undecodable == nil && declared["charset"] != "" && !utf8.Valid(body) {
		body = text // otherwise it stays as it came, since it may be signed or no text
	}
	return &Record{Name: "response", Secret: []string{"body", "headers"}, Fields: starlark.StringDict{
		"status":  starlark.MakeInt(response.StatusCode),
		"headers": Headers(response.Header),
		"body":    starlark.String(body),
		"json": Builtin("response.json", func(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
			if err := starlark.UnpackArgs("", args, kwargs); err != nil {
				return nil, err
			}
			if undecodable != nil {
				return nil, undecodable
			}
			return FromJSON(text)
		}),
	}}, nil
}

// Headers returns a read-only mapping whose keys match in any letter case, so
// that no rule misses a header over its spelling. Repeated headers are joined.
func Headers(header http.Header) starlark.Value {
	dict := starlark.NewDict(len(header))
	for _, name := range slices.Sorted(maps.Keys(header)) {
		_ = dict.SetKey(starlark.String(strings.ToLower(name)), starlark.String(strings.Join(header[name], ", "))) // a new dict takes any string
	}
	dict.Freeze()
	return &headers{dict}
}

type headers struct{ *starlark.Dict }

func (*headers) Type() string { return "headers" }

// String leaves out the values, among which are cookies and credentials.
func (h *headers) String() string { return "headers" + starlark.Tuple(h.Keys()).String() }

func (h *headers) Get(key starlark.Value) (starlark.Value, bool, error) {
	if name, ok := key.(starlark.String); ok {
		key = starlark.String(strings.ToLower(string(name)))
	}
	return h.Dict.Get(key)
}

func (h *headers) Attr(name string) (starlark.Value, error) {
	if name != "get" {
		return h.Dict.Attr(name)
	}
	return Builtin("headers.get", func(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		var key string
		var otherwise starlark.Value = starlark.None
		if err := starlark.UnpackArgs("", args, kwargs, "name", &key, "default?", &otherwise); err != nil {
			return nil, err
		}
		if value, found, _ := h.Get(starlark.String(key)); found {
			return value, nil
		}
		return otherwise, nil
	}), nil
}
