package sms

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const maxProviderBytes = 256

// Field is a name and its value.
type Field struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// HTTPConfig configures [NewHTTP].
//
// URL, JSON and the values of Query, Form and Header are templates. They may hold
// {sms.to}, {sms.to_digits}, {sms.to_national}, {sms.text}, {sms.provider},
// {sms.life_seconds}, {sms.life_minutes} and {sms.encoding:PLAIN:UNICODE}, which
// is the first word if the text fits the GSM alphabet and the second if not.
// Each value is escaped for its place.
type HTTPConfig struct {
	URL string
	// Method is GET, POST or PUT. Default: POST with a body, GET without.
	Method        string
	Query, Header []Field
	// The body is Form, JSON or nothing.
	Form []Field
	JSON string
	// Username and Password are sent as HTTP Basic credentials.
	Username, Password string
	// Resolve returns the value of an {env.NAME} or {file.PATH} in a template. It
	// is called only by NewHTTP. If it is nil, such placeholders are errors.
	Resolve func(placeholder string) (string, error)
	Success Success
	Connection
}

type httpSender struct {
	config              HTTPConfig
	url, json           template
	query, form, header []fieldTemplate
	needsProvider       bool
	client              *http.Client
}

type fieldTemplate struct {
	name  string
	value template
}

// NewHTTP returns a sender that makes one request for each message. It dials nothing.
func NewHTTP(config HTTPConfig) (Sender, error) {
	hasBody := config.JSON != "" || len(config.Form) > 0
	config.Method = strings.ToUpper(config.Method)
	if config.Method == "" && hasBody {
		config.Method = http.MethodPost
	}
	config.Method = cmp.Or(config.Method, http.MethodGet)
	switch {
	case !slices.Contains([]string{http.MethodGet, http.MethodPost, http.MethodPut}, config.Method):
		return nil, errors.New("method must be GET, POST or PUT")
	case config.JSON != "" && len(config.Form) > 0:
		return nil, errors.New("a request has one body; keep either form or json")
	case config.Method == http.MethodGet && hasBody:
		return nil, errors.New("a GET has no body; use query, or remove method")
	case strings.Contains(config.Username, ":"):
		return nil, errors.New("basic_auth: the name must not hold a colon")
	}
	if err := config.Success.check(); err != nil {
		return nil, err
	}
	s := &httpSender{config: config, client: config.httpClient()}
	if err := s.parseTemplates(); err != nil {
		return nil, err
	}
	if err := s.checkTemplates(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *httpSender) parseTemplates() error {
	var failure error
	parse := func(option, text string) template {
		parsed, err := parseTemplate(text, s.config.Resolve)
		failure = cmp.Or(failure, named(option, err))
		return parsed
	}
	parseFields := func(option string, fields []Field) (parsed []fieldTemplate) {
		for _, field := range fields {
			if field.Name == "" || placeholder.MatchString(field.Name) {
				failure = cmp.Or(failure, fmt.Errorf("%s: a plain name must come before the value", option))
			}
			parsed = append(parsed, fieldTemplate{field.Name, parse(option, field.Value)})
		}
		return parsed
	}
	s.url = parse("url", s.config.URL)
	s.json = parse("json", s.config.JSON)
	s.query = parseFields("query", s.config.Query)
	s.form = parseFields("form", s.config.Form)
	s.header = parseFields("header", s.config.Header)
	return failure
}

func (s *httpSender) checkTemplates() error {
	if err := s.url.fixOrigin(); err != nil {
		return named("url", err)
	}
	if err := s.config.checkURL(s.url.fill(sample, escapeURL)); err != nil {
		return named("url", err)
	}
	if s.config.JSON != "" {
		if err := s.json.checkJSON(); err != nil {
			return named("json", err)
		}
	}
	for _, header := range s.header {
		switch {
		case !httpguts.ValidHeaderFieldName(header.name):
			return errors.New("header: write the name with no colon or space, then the value")
		case header.value.uses("text"):
			return fmt.Errorf("header %s: {sms.text} has line breaks, which a header cannot hold", header.name)
		case strings.EqualFold(header.name, "Host") && header.value.uses("provider"):
			return errors.New("header Host: {sms.provider} must not choose the host")
		}
	}
	all := slices.Concat(s.url, s.json)
	for _, field := range slices.Concat(s.query, s.form, s.header) {
		all = append(all, field.value...)
	}
	if !all.uses("text") || !all.uses(numberFields...) {
		return errors.New("the request must hold {sms.text}, and one of {sms.to}, {sms.to_digits} and {sms.to_national}")
	}
	s.needsProvider = all.uses("provider")
	_, err := s.request(context.Background(), sample)
	return err
}

func (s *httpSender) Send(ctx context.Context, message Message) error {
	return named("http", s.send(ctx, message))
}

func (s *httpSender) send(ctx context.Context, message Message) error {
	if err := message.check(); err != nil {
		return err
	}
	message.Provider = strings.TrimSpace(message.Provider)
	if s.needsProvider && (message.Provider == "" || len(message.Provider) > maxProviderBytes) {
		return ErrNoProvider
	}
	request, err := s.request(ctx, message)
	if err != nil {
		return err
	}
	status, body, err := exchange(s.client, request)
	if err != nil {
		return err
	}
	return s.config.Success.judge(status, body)
}

func (s *httpSender) request(ctx context.Context, message Message) (*http.Request, error) {
	var body, contentType string
	switch {
	case s.config.JSON != "":
		body, contentType = s.json.fill(message, escapeJSON), "application/json"
	case len(s.form) > 0:
		body, contentType = encodeFields(s.form, message), "application/x-www-form-urlencoded"
	}
	request, err := http.NewRequestWithContext(ctx, s.config.Method, s.url.fill(message, escapeURL), strings.NewReader(body))
	if err != nil {
		return nil, errors.New("url: it is not valid once filled in")
	}
	// Escaping leaves dots alone, and a server would resolve them.
	if slices.ContainsFunc(strings.Split(request.URL.Path, "/"), func(step string) bool { return step == "." || step == ".." }) {
		return nil, errors.New("url: its path must not have . or .. as a step")
	}
	if request.URL.RawQuery != "" && len(s.query) > 0 {
		request.URL.RawQuery += "&"
	}
	request.URL.RawQuery += encodeFields(s.query, message)

	for _, header := range s.header {
		value := header.value.fill(message, verbatim)
		if !httpguts.ValidHeaderFieldValue(value) {
			return nil, fmt.Errorf("header %s: its value holds a line break or another control character", header.name)
		}
		request.Header.Add(header.name, value)
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	if contentType != "" && request.Header.Get("Content-Type") == "" {
		request.Header.Set("Content-Type", contentType)
	}
	if s.config.Username != "" || s.config.Password != "" {
		if request.Header.Get("Authorization") != "" {
			return nil, errors.New("basic_auth would replace the Authorization header; keep one of the two")
		}
		request.SetBasicAuth(s.config.Username, s.config.Password)
	}
	return request, nil
}

func encodeFields(fields []fieldTemplate, message Message) string {
	pairs := make([]string, len(fields))
	for i, field := range fields {
		pairs[i] = escapeURL(field.name) + "=" + escapeURL(field.value.fill(message, verbatim))
	}
	return strings.Join(pairs, "&")
}
