package remote

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	maxMessageBytes = 1 << 20
	maxQuoteBytes   = 500

	// version tells a [Handler] which fields of a reply the caller can read. The first
	// release sends none.
	version = 2
)

type action string

const (
	authenticate   action = "authenticate"
	lookUp         action = "look_up"
	listRoles      action = "roles"
	changePassword action = "change_password"
)

type request struct {
	Key    string `json:"key"`
	Nonce  string `json:"nonce"`
	Time   int64  `json:"time"`
	Action action `json:"action"`

	Version int `json:"version,omitempty"`

	Service     delegate.Service `json:"service,omitempty"`
	Application string           `json:"application,omitempty"`
	Domain      string           `json:"domain,omitempty"`
	Address     netip.Addr       `json:"address,omitzero"`
	ID          string           `json:"id,omitempty"`
	Username    string           `json:"username,omitempty"`
	Password    string           `json:"password,omitempty"`
	NewPassword string           `json:"new_password,omitempty"`
	DryRun      bool             `json:"dry_run,omitempty"`

	// User is whose roles are wanted, as another backend knows them.
	User delegate.Properties `json:"user,omitzero"`
}

func requestFor(what action, a delegate.Attempt) request {
	return request{
		Action: what, Service: a.Service, Application: a.Application, Domain: a.Domain,
		Address: a.Address, Username: a.Username, Password: a.Password, DryRun: a.DryRun,
	}
}

func (r request) attempt() delegate.Attempt {
	return delegate.Attempt{
		Service: r.Service, Application: r.Application, Domain: r.Domain,
		Address: r.Address, Username: r.Username, Password: r.Password, DryRun: r.DryRun,
	}
}

// check refuses what must not reach a backend, and what JSON would alter.
func (r request) check() error {
	usable := func(text string) bool { return text != "" && utf8.ValidString(text) && !strings.ContainsRune(text, 0) }
	switch {
	case r.Action != authenticate && r.Action != changePassword:
		return nil
	case !usable(r.Username):
		return delegate.Refuse(delegate.InvalidUsername, "the name is empty or not UTF-8 text")
	case !usable(r.Password):
		return delegate.Refuse(delegate.InvalidCredentials, "the password is empty or not UTF-8 text")
	case r.Action == changePassword && !usable(r.NewPassword):
		return &delegate.PolicyError{Message: messages.English("policy.ordinary_characters")}
	}
	return nil
}

type result string

const (
	accepted     result = "accept"
	found        result = "found"
	changed      result = "changed"
	rejected     result = "reject"
	weakPassword result = "password_not_allowed"
	useLocal     result = "use_local"
	unsupported  result = "unsupported"
	unavailable  result = "unavailable"
)

// success is the result that means success, for each action. They differ so that a backend
// which ignores the action cannot seem to have changed a password, and a look-up cannot
// pass for a login.
var success = map[action]result{authenticate: accepted, lookUp: found, listRoles: found, changePassword: changed}

const localBackend = "local"

type reply struct {
	Result  result          `json:"result"`
	User    user            `json:"user,omitzero"`
	Reason  delegate.Reason `json:"reason,omitempty"`
	Detail  string          `json:"detail,omitempty"`
	Message string          `json:"message,omitempty"`
}

type user struct {
	delegate.Properties
	Password string `json:"password,omitempty"`
}

func (u user) properties() delegate.Properties {
	u.Properties.Password = u.Password
	return u.Properties
}

// encode returns one line, with no line ending.
func encode[T request | reply | string](message T) []byte {
	var line bytes.Buffer
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(message) // these types cannot fail
	return bytes.TrimSuffix(line.Bytes(), []byte("\n"))
}

const withheld = "(text withheld, because it may hold a secret)"

// quoteDetail is quote for the detail of a refusal, which a reader can guess from other
// refusals. For a password that may be a word it drops every text, so that the result never
// shows whether the text held the password.
func (r request) quoteDetail(key Key, text string) string {
	if text != "" && (secret.MayBeAWord(r.Password) || secret.MayBeAWord(r.NewPassword)) {
		return withheld
	}
	return r.quote(key, text)
}

// quote makes the other side's text fit for an audit record. It drops the text if that
// holds a secret, or the nonce, which shows that it repeats the request.
func (r request) quote(key Key, text string) string {
	for _, secret := range []string{r.Password, r.NewPassword, r.Nonce, key.Secret} {
		escaped := encode(secret)
		if secret != "" && (strings.Contains(text, secret) || strings.Contains(text, string(escaped[1:len(escaped)-1]))) {
			return withheld
		}
	}
	text = strings.ToValidUTF8(text[:min(len(text), maxQuoteBytes)], "")
	return strings.Join(strings.FieldsFunc(text, unicode.IsControl), " ")
}

func failed(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrFailed, fmt.Errorf(format, args...))
}
