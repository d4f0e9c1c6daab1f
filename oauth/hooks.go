package oauth

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
)

// maxPropertyBytes bounds what hooks can add to a grant.
const maxPropertyBytes = 16 << 10

// Hooks customise the issuer. Each is optional, and must be safe for concurrent
// use. The order is BeforeAuthenticate, the login, ValidateUser, consent,
// AfterAuthenticate, GenerateAccessToken. All run on every grant, refreshes
// included; for client credentials ValidateClient stands in for ValidateUser.
//
// A hook refuses by returning [Deny]. Any other error, or a panic, means that it
// could not check, and no token is issued either.
type Hooks struct {
	BeforeAuthenticate func(context.Context, *Properties) error
	ValidateUser       func(context.Context, *Properties) error
	ValidateClient     func(context.Context, *Properties) error
	AfterAuthenticate  func(context.Context, *Properties) error

	// GenerateAccessToken returns the token, or "" to leave that to the next hook
	// or the issuer. The token must be unguessable and new, and 22 to 16384
	// characters of RFC 6750's b64token.
	GenerateAccessToken func(context.Context, *Properties) (string, error)

	// Claims are listed in the metadata as supported.
	Claims []string
}

// HookProvider is something that has hooks. A Caddy module in the namespace
// gatehouse.oauth.hooks implements it.
type HookProvider interface {
	IssuerHooks() Hooks
}

// Properties travel through the hooks of one request for tokens. Changes to Scopes,
// Custom, Response and Claims are kept, up to 16 KiB in all. The other fields are
// for reading.
//
// A refresh starts again from the present account and the scopes first asked for.
// It has the Custom and Response that the hooks last left, unless the user has lost
// a role since. The sub stays the same, and a removed claim stays so until it is set.
type Properties struct {
	// GrantType is [GrantRefresh] during a refresh, and [GrantImplicit] for an
	// authorization request that asks for no code.
	GrantType string
	Client    ClientDisplay

	// User is nil before the login, and for client credentials.
	User  *User
	Proof Proof

	// SessionReused says that the user gave no password for this request.
	SessionReused bool

	// Scopes may be given any that are well formed: a hook is not bound by the
	// client's list. Those added before consent are shown to the user.
	Scopes   []string
	Audience []string

	// Parameters are those of the grant's first request, without any secret. The
	// client controls them.
	Parameters map[string]string

	// Form holds the login form's fields named p_*, without the prefix. The user
	// controls them.
	Form map[string]string

	RequestedClaims RequestedClaims

	// Custom is for hooks to pass to each other. It always holds client_id.
	Custom Values

	// Response holds extra members for the token response.
	Response Values
	Claims   Claims
}

var (
	reservedCustom = []string{"client_id"}

	protocolMembers = []string{
		"access_token", "token_type", "expires_in", "refresh_token", "id_token", "scope",
		"code", "state", "iss", "error", "error_description", "error_uri",
	}
)

// stage is one of the hooks that return only an error.
type stage struct {
	name string
	of   func(Hooks) func(context.Context, *Properties) error
}

var (
	beforeAuthenticate = stage{"before_authenticate", func(h Hooks) func(context.Context, *Properties) error { return h.BeforeAuthenticate }}
	validateUser       = stage{"validate_user", func(h Hooks) func(context.Context, *Properties) error { return h.ValidateUser }}
	validateClient     = stage{"validate_client", func(h Hooks) func(context.Context, *Properties) error { return h.ValidateClient }}
	afterAuthenticate  = stage{"after_authenticate", func(h Hooks) func(context.Context, *Properties) error { return h.AfterAuthenticate }}
)

// hookRunner calls the hooks on an authorization, and keeps their changes in its grant.
type hookRunner struct{ *settings }

func (hr *hookRunner) run(ctx context.Context, d *authorization, stages ...stage) error {
	for _, stage := range stages {
		for _, hooks := range hr.config.Hooks {
			if hook := stage.of(hooks); hook != nil {
				if err := hr.call(ctx, d, stage.name, hook); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// customAccessToken returns "" if no hook makes one.
func (hr *hookRunner) customAccessToken(ctx context.Context, d *authorization) (token string, _ error) {
	for _, hooks := range hr.config.Hooks {
		if hooks.GenerateAccessToken == nil {
			continue
		}
		err := hr.call(ctx, d, "generate_access_token", func(ctx context.Context, p *Properties) (err error) {
			token, err = hooks.GenerateAccessToken(ctx, p)
			if err == nil && token != "" && !isAccessToken(token) {
				err = fmt.Errorf("a token must be %d to %d letters, digits and -._~+/=", minTokenBytes, maxTokenBytes)
			}
			return err
		})
		if err != nil || token != "" {
			return token, err
		}
	}
	return "", nil
}

func (hr *hookRunner) call(ctx context.Context, d *authorization, name string, hook func(context.Context, *Properties) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
		if err != nil {
			err = fmt.Errorf("hook %s: %w", name, err)
		}
	}()
	p := hr.propertiesOf(d)
	if err := hook(ctx, p); err != nil {
		return err
	}
	return hr.keepProperties(d, p)
}

func (hr *hookRunner) propertiesOf(d *authorization) *Properties {
	g := d.grant
	p := &Properties{
		GrantType: g.Type, Client: d.client.display(), Proof: g.Proof, SessionReused: g.SessionReused,
		Scopes: slices.Clone(g.Scopes), Audience: slices.Clone(g.Audience),
		Parameters: maps.Clone(g.Parameters), Form: maps.Clone(g.Form),
		RequestedClaims: RequestedClaims{IDToken: maps.Clone(g.Requested.IDToken), Userinfo: maps.Clone(g.Requested.Userinfo)},
		Custom:          Values{members: maps.Clone(g.Custom)},
		Response:        Values{members: maps.Clone(g.Response), reserved: protocolMembers},
		Claims:          hr.claimsOf(d.client, g, d.user),
	}
	p.Proof.Methods, p.Proof.Detail, p.Claims.edits = slices.Clone(p.Proof.Methods), "", maps.Clone(g.Claims)
	_ = p.Custom.Set("client_id", d.client.ID) // a string under a fixed name
	p.Custom.reserved = reservedCustom
	if d.refreshing {
		p.GrantType, p.SessionReused = GrantRefresh, true
	}
	if d.user != nil {
		// The host's copy may be shared with other requests.
		user := *d.user
		user.Groups, user.Attributes = slices.Clone(user.Groups), maps.Clone(user.Attributes)
		for name, values := range user.Attributes {
			user.Attributes[name] = slices.Clone(values)
		}
		p.User = &user
	}
	return p
}

func (hr *hookRunner) keepProperties(d *authorization, p *Properties) error {
	if len(p.Scopes) > maxScopes || slices.ContainsFunc(p.Scopes, func(name string) bool { return !isScope(name) }) {
		return fmt.Errorf("there may be %d scopes, each of ASCII characters with no spaces, quotes or backslashes", maxScopes)
	}
	g := d.grant
	g.FromHooks = union(g.FromHooks, without(p.Scopes, g.Scopes...))
	g.Scopes, g.Custom, g.Response, g.Claims = union(p.Scopes), maps.Clone(p.Custom.members), maps.Clone(p.Response.members), maps.Clone(p.Claims.edits)
	delete(g.Custom, "client_id")
	maps.DeleteFunc(g.Response, func(name string, _ json.RawMessage) bool { return slices.Contains(protocolMembers, name) })
	if encoded, err := json.Marshal(g.hookState); err != nil || len(encoded) > maxPropertyBytes {
		return errors.Join(err, fmt.Errorf("the claims, custom values and response members exceed %d bytes", maxPropertyBytes))
	}
	return nil
}

// Values are named values, each of which is anything that JSON can hold, but null.
type Values struct {
	members  map[string]json.RawMessage
	reserved []string
}

// Set sets a value, unless its name is one that the issuer keeps for itself.
func (v *Values) Set(name string, value any) error {
	if slices.Contains(v.reserved, name) {
		return fmt.Errorf("%s is the issuer's own", name)
	}
	encoded, err := encodeValue(name, value)
	if err != nil {
		return err
	}
	if v.members == nil {
		v.members = map[string]json.RawMessage{}
	}
	v.members[name] = encoded
	return nil
}

// Get returns a copy of a value: a string, a bool, a [json.Number], a []any or a
// map[string]any.
func (v *Values) Get(name string) (any, bool) {
	encoded, ok := v.members[name]
	return decodeValue(encoded), ok
}

// Remove removes a value.
func (v *Values) Remove(name string) error {
	if slices.Contains(v.reserved, name) {
		return fmt.Errorf("%s is the issuer's own", name)
	}
	delete(v.members, name)
	return nil
}

// All yields the values in the order of their names.
func (v *Values) All() iter.Seq2[string, any] {
	return func(yield func(string, any) bool) {
		for _, name := range slices.Sorted(maps.Keys(v.members)) {
			if value, ok := v.Get(name); ok && !yield(name, value) {
				return
			}
		}
	}
}

func encodeValue(name string, value any) (json.RawMessage, error) {
	if name == "" || len(name) > 255 || !isText(name) {
		return nil, fmt.Errorf("the name %q must be 1 to 255 bytes of text", name)
	}
	encoded, err := json.Marshal(value)
	if err != nil || string(encoded) == "null" {
		return nil, fmt.Errorf("the value of %s must be a string, a boolean, a number, a list or an object", name)
	}
	return encoded, nil
}

func decodeValue(encoded json.RawMessage) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // fails only for no value
	return value
}

const roleHashBytes = 8

// roleHashes are short hashes of the roles that a user had when hooks last ran for a
// grant. The issuer cannot tell which scope or claim a hook gave for which role, and
// checking a token runs no hooks. So whatever the hooks gave ends when the user loses any
// one of those roles.
type roleHashes []byte

func roleHash(role string) uint64 {
	sum := sha256.Sum256([]byte(role))
	return binary.BigEndian.Uint64(sum[:roleHashBytes])
}

// roleHashesOf returns none if there are no hooks, since all other claims are read from
// the account at each use.
func (s *settings) roleHashesOf(user *User) (hashes roleHashes) {
	if len(s.config.Hooks) == 0 {
		return nil
	}
	for _, role := range user.Groups {
		hashes = binary.BigEndian.AppendUint64(hashes, roleHash(role))
	}
	return hashes
}

// carriesRights reports whether a grant gives access to an API or has groups that a hook
// chose, and does not merely identify the user. Only such a token ends when a role is
// lost. A client that only identifies the user often cannot refresh, and may never have
// been told of the role.
func (g *grant) carriesRights() bool {
	return len(g.Audience) > 0 || g.Claims["groups"].Value != nil || len(without(g.Scopes, scopeNames(standardScopes)...)) > 0
}

// digest is a short form of the hashes, for an HTML form, which has no room for thousands.
func (m roleHashes) digest() []byte { return hash(string(m)) }

// lostBy reports whether the user no longer has one of the roles.
func (m roleHashes) lostBy(user *User) bool {
	if len(m) == 0 {
		return false
	}
	held := make([]uint64, 0, 128) // on the stack
	for _, role := range user.Groups {
		held = append(held, roleHash(role))
	}
	slices.Sort(held)
	for ; len(m) >= roleHashBytes; m = m[roleHashBytes:] {
		if _, found := slices.BinarySearch(held, binary.BigEndian.Uint64(m)); !found {
			return true
		}
	}
	return false
}
