package oauth

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
)

// Destination is a set of places to which a claim goes.
type Destination uint8

// The places.
const (
	ToIDToken Destination = 1 << iota
	ToUserinfo
	ToIntrospection
	ToAccessToken // if that is a JWT

	// Nowhere keeps a claim for later hooks only.
	Nowhere Destination = 0

	everywhere = ToIDToken | ToUserinfo | ToIntrospection | ToAccessToken
)

// ParseDestination reads the names id_token, userinfo, introspection and access_token.
func ParseDestination(names ...string) (Destination, error) {
	known := []string{"id_token", "userinfo", "introspection", "access_token"}
	if err := allAmong("destination", names, known); err != nil {
		return Nowhere, err
	}
	var to Destination
	for _, name := range names {
		to |= 1 << slices.Index(known, name)
	}
	return to, nil
}

// protocolClaims are the issuer's own. Of its claims, only sub and exp are open to hooks.
var protocolClaims = []string{
	"iss", "aud", "azp", "iat", "nbf", "jti", "nonce", "at_hash", "c_hash", "s_hash", "auth_time", "acr", "amr", "sid",
	"scope", "client_id", "active", "token_type", "username", "cnf", "events",
}

// claimSet is the JSON object of a token or a response.
type claimSet map[string]any

// claim is what the issuer would send if no hook ran. The value is nil for a user
// who has none.
type claim struct {
	value any
	to    Destination
}

// claimEdit is a hook's change to a claim. Only these changes are kept with a grant, so
// the other claims follow the account as it changes.
type claimEdit struct {
	Value   json.RawMessage `json:"value,omitempty"`
	To      *Destination    `json:"to,omitempty"`
	Removed bool            `json:"removed,omitempty"`
}

// Claims are the claims of a grant: iss, sub and exp, those about the user, and
// those that hooks have set. A value is anything that JSON can hold, but null.
type Claims struct {
	base  map[string]claim
	edits map[string]claimEdit

	// addressPlaces says where each member of the address goes.
	addressPlaces map[string]Destination
}

// Set sets a claim. It goes to the ID token and userinfo or, if the issuer knows
// the claim, wherever its scope sends it. [Claims.Send] changes that.
//
// A sub replaces the user's own, and must be as stable and unique. An exp, in Unix
// seconds, can only shorten the life of the tokens.
func (c *Claims) Set(name string, value any) error {
	encoded, err := encodeValue(name, value)
	if err != nil {
		return err
	}
	var subject string
	var expires int64
	switch {
	case name == "sub" && (json.Unmarshal(encoded, &subject) != nil || !isWord(subject) || len(subject) > 255):
		return errors.New("the claim sub must be 1 to 255 ASCII characters with no spaces")
	case name == "exp" && json.Unmarshal(encoded, &expires) != nil:
		return errors.New("the claim exp must be a whole number of seconds since 1970")
	}
	return c.edit(name, func(e *claimEdit) { e.Value, e.Removed = encoded, false })
}

// Send says where a claim goes, whatever the scopes are.
func (c *Claims) Send(name string, to Destination) error {
	return c.edit(name, func(e *claimEdit) { e.To = &to })
}

// Remove removes a claim. For sub and exp, the issuer's own value returns.
func (c *Claims) Remove(name string) error {
	return c.edit(name, func(e *claimEdit) { *e = claimEdit{Removed: name != "sub" && name != "exp"} })
}

func (c *Claims) edit(name string, change func(*claimEdit)) error {
	if slices.Contains(protocolClaims, name) {
		return fmt.Errorf("the claim %s is the issuer's own", name)
	}
	if c.edits == nil {
		c.edits = map[string]claimEdit{}
	}
	e := c.edits[name]
	change(&e)
	c.edits[name] = e
	return nil
}

// Get returns a claim's value, in the types that [Values.Get] uses.
func (c *Claims) Get(name string) (any, bool) {
	found := c.resolve(name)
	if found.value == nil {
		return nil, false
	}
	encoded, _ := json.Marshal(found.value) // the values are the issuer's own, or JSON already
	return decodeValue(encoded), true
}

// All yields the claims in the order of their names.
func (c *Claims) All() iter.Seq2[string, any] {
	return func(yield func(string, any) bool) {
		for _, name := range c.names() {
			if value, ok := c.Get(name); ok && !yield(name, value) {
				return
			}
		}
	}
}

func (c *Claims) names() []string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.base)), maps.Keys(c.edits))
	slices.Sort(names)
	return slices.Compact(names)
}

func (c *Claims) resolve(name string) claim {
	found, known := c.base[name]
	if !known {
		found.to = ToIDToken | ToUserinfo
	}
	e := c.edits[name]
	if e.Removed {
		return claim{}
	}
	if e.Value != nil {
		found.value = e.Value
	}
	if e.To != nil {
		found.to = *e.To
	}
	return found
}

// release returns the claims for one destination, except iss and exp, which the caller
// adds.
func (c *Claims) release(to Destination, requested map[string]ClaimRequest) claimSet {
	set := claimSet{}
	for _, name := range c.names() {
		found := c.resolve(name)
		if name == addressClaim && c.edits[name].To == nil && found.to&to != 0 {
			found.value = c.addressFor(to)
		}
		if found.value != nil && found.to&to != 0 && name != "iss" && name != "exp" && requested[name].accepts(found.value) {
			set[name] = found.value
		}
	}
	return set
}

// addressFor returns the address without the members that are not for a place, or nil.
func (c *Claims) addressFor(to Destination) any {
	value, _ := c.Get(addressClaim)
	members, ok := value.(map[string]any)
	if !ok {
		return value
	}
	for member, places := range c.addressPlaces {
		if places&to == 0 {
			delete(members, member)
		}
	}
	if len(members) == 0 {
		return nil
	}
	return members
}

// RequestedClaims is the claims parameter (OpenID Connect Core, section 5.5).
type RequestedClaims struct {
	IDToken  map[string]ClaimRequest `json:"id_token,omitempty"`
	Userinfo map[string]ClaimRequest `json:"userinfo,omitempty"`
}

// ClaimRequest asks for one claim. A claim whose value is not one of those asked
// for is left out. Only for sub and acr does the request then fail.
type ClaimRequest struct {
	Essential bool  `json:"essential,omitempty"`
	Value     any   `json:"value,omitempty"`
	Values    []any `json:"values,omitempty"`
}

func (r ClaimRequest) wanted() []any {
	if r.Value != nil {
		return []any{r.Value}
	}
	return r.Values
}

func (r ClaimRequest) accepts(value any) bool {
	if len(r.wanted()) == 0 {
		return true
	}
	var plain any
	encoded, err := json.Marshal(value)
	return cmp.Or(err, json.Unmarshal(encoded, &plain)) == nil &&
		slices.ContainsFunc(r.wanted(), func(wanted any) bool { return reflect.DeepEqual(wanted, plain) })
}

func (r RequestedClaims) names() []string {
	return union(slices.Sorted(maps.Keys(r.IDToken)), slices.Sorted(maps.Keys(r.Userinfo)))
}
