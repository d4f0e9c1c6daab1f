package script

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"maps"

	"go.starlark.net/starlark"

	"github.com/gatehouse-auth/gatehouse/internal/base/sandbox"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// properties is a hook's argument. The script works on copies, which are read
// back only if it succeeds: one that ran out of time may still be running.
type properties struct {
	*sandbox.Record

	// before holds the JSON of what each dict had, so that only changes count as edits.
	before map[string]map[string][]byte
	sent   map[string]oauth.Destination
}

// members is what [oauth.Values] and [oauth.Claims] have in common.
type members interface {
	Set(name string, value any) error
	Remove(name string) error
	All() iter.Seq2[string, any]
}

func dictsOf(p *oauth.Properties) map[string]members {
	return map[string]members{"custom": &p.Custom, "response": &p.Response, "claims": &p.Claims}
}

// fieldNames lists what the argument has, and what the records in it have.
func fieldNames() map[string][]string {
	empty, _ := newProperties(&oauth.Properties{User: new(oauth.User)}) // nothing in it can fail
	names := map[string][]string{"properties": empty.Fields.Keys()}
	for name, field := range empty.Fields {
		if record, ok := field.(*sandbox.Record); ok {
			names["properties."+name] = record.Fields.Keys()
		}
	}
	return names
}

func newProperties(p *oauth.Properties) (*properties, error) {
	argument := &properties{before: map[string]map[string][]byte{}, sent: map[string]oauth.Destination{}}
	requested, err := fromGo(p.RequestedClaims)
	if err != nil {
		return nil, err
	}
	fields := starlark.StringDict{
		"grant_type": starlark.String(p.GrantType), "session_reused": starlark.Bool(p.SessionReused),
		"client": newClient(p.Client), "user": newUser(p.User), "login": newLogin(p),
		"audience": sandbox.List(p.Audience), "parameters": textDict(p.Parameters), "form": textDict(p.Form),
		"requested_claims": requested,
	}
	fields.Freeze()
	fields["scopes"], fields["send"] = sandbox.List(p.Scopes), sandbox.Builtin("send", argument.send)
	for name, source := range dictsOf(p) {
		fields[name], err = fromGo(maps.Collect(source.All()))
		if err != nil {
			return nil, err
		}
		argument.before[name], err = encodeMembers(fields[name])
		if err != nil {
			return nil, err
		}
	}
	argument.Record = &sandbox.Record{
		Name: "properties", Fields: fields, Secret: []string{"form"}, Writable: []string{"scopes", "custom", "response"},
	}
	return argument, nil
}

func fromGo[T any](value T) (starlark.Value, error) {
	encoded, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return sandbox.FromJSON(encoded)
}

func textDict(texts map[string]string) *starlark.Dict {
	return sandbox.Dict(texts, func(text string) starlark.String { return starlark.String(text) })
}

func newClient(c oauth.ClientDisplay) starlark.Value {
	return &sandbox.Record{Name: "client", Fields: starlark.StringDict{
		"id": starlark.String(c.ID), "name": starlark.String(c.Name), "description": starlark.String(c.Description),
		"logo": starlark.String(c.Logo), "home_page": starlark.String(c.HomePage), "policy": starlark.String(c.Policy),
		"terms": starlark.String(c.Terms), "launch_url": starlark.String(c.LaunchURL), "self_registered": starlark.Bool(c.SelfRegistered),
	}}
}

func newUser(u *oauth.User) starlark.Value {
	if u == nil {
		return starlark.None
	}
	attributes := sandbox.Dict(u.Attributes, sandbox.List)
	return &sandbox.Record{Name: "user", Fields: starlark.StringDict{
		"subject": starlark.String(u.Subject), "username": starlark.String(u.Username), "full_name": starlark.String(u.FullName),
		"email": starlark.String(u.Email), "phone": starlark.String(u.Phone), "roles": sandbox.List(u.Groups), "attributes": attributes,
	}}
}

func newLogin(p *oauth.Properties) starlark.Value {
	if p.User == nil {
		return starlark.None
	}
	return &sandbox.Record{Name: "login", Fields: starlark.StringDict{
		"time": starlark.MakeInt64(p.Proof.Time.Unix()), "second_factor": starlark.Bool(p.Proof.SecondFactor),
		"acr": starlark.String(p.Proof.ACR), "amr": sandbox.List(p.Proof.Methods),
	}}
}

// send is properties.send(claim, destination, ...).
func (p *properties) send(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	names, err := sandbox.Strings(args)
	if err != nil || len(names) == 0 || len(kwargs) > 0 {
		return nil, errors.New(`give a claim and its destinations, as in send("team", "id_token", "userinfo")`)
	}
	p.sent[names[0]], err = oauth.ParseDestination(names[1:]...)
	return starlark.None, err
}

// encodeMembers leaves out those that are None.
func encodeMembers(value starlark.Value) (map[string][]byte, error) {
	dict, ok := value.(*starlark.Dict)
	if !ok {
		return nil, fmt.Errorf("it must be a dict, not a %s", value.Type())
	}
	encoded := map[string][]byte{}
	for key, member := range dict.Entries() {
		name, ok := starlark.AsString(key)
		if !ok {
			return nil, fmt.Errorf("its keys must be strings, not %s", key.Type())
		}
		if member == starlark.None {
			continue
		}
		var err error
		encoded[name], err = sandbox.ToJSON(member)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return encoded, nil
}

func (p *properties) applyTo(target *oauth.Properties) (err error) {
	target.Scopes, err = sandbox.Strings(p.Fields["scopes"])
	if err != nil {
		return fmt.Errorf("properties.scopes: %w", err)
	}
	for field, destination := range dictsOf(target) {
		if err := p.applyDict(field, destination); err != nil {
			return fmt.Errorf("properties.%s: %w", field, err)
		}
	}
	for name, to := range p.sent {
		if err := target.Claims.Send(name, to); err != nil {
			return fmt.Errorf("properties.send: %w", err)
		}
	}
	return nil
}

func (p *properties) applyDict(field string, destination members) error {
	after, err := encodeMembers(p.Fields[field])
	for name := range p.before[field] {
		// Replacing custom as a whole does not lose the client's id.
		if err == nil && after[name] == nil && (field != "custom" || name != "client_id") {
			err = destination.Remove(name)
		}
	}
	for name, value := range after {
		if err == nil && !bytes.Equal(value, p.before[field][name]) {
			err = destination.Set(name, json.RawMessage(value))
		}
	}
	return err
}
