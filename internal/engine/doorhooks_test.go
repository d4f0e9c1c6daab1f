package engine

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const (
	doorDemandedChange = "change that a hook demands"

	doorKeyHeader, doorWrongKey, doorBreakingKey = "X-Api-Key", "wrong", "breaking"
)

// demandChange is the after_backend hook. It is content once the directory has a new password.
func (d *doorRun) demandChange(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
	if d.directory.user(user.Username).hookDemands && d.directory.changed == "" {
		return user, &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
	}
	return user, nil
}

// doorReadKey is the get_credentials hook. A key is a name, a colon and perhaps a password.
func doorReadKey(_ context.Context, r *http.Request, _ delegate.Attempt) (delegate.Credentials, error) {
	key := r.Header.Get(doorKeyHeader)
	switch key {
	case "":
		return delegate.Credentials{}, delegate.ErrPass
	case doorWrongKey:
		return delegate.Credentials{}, delegate.Refuse(delegate.InvalidCredentials, "no such key")
	case doorBreakingKey:
		return delegate.Credentials{}, errors.New("the script failed")
	}
	name, password, _ := strings.Cut(key, ":")
	return delegate.Credentials{Username: name, Password: password}, nil
}

// useKey has a program send a key. The thief then sends the same request without it.
func (d *doorRun) useKey(kit doorKit) {
	key, way, place := refKey{kit.user, kit.password}, "supplied password", doorPick(d, d.m.places[0], d.somePlace())
	if d.m.passingHook && d.chance(45) {
		key, way = refKey{user: d.directory.user("hal")}, "supplied name"
	} else if d.chance(15) {
		key.password, way = "", "supplied name"
	}
	text := key.user.name + ":" + key.password
	send := func(headers ...string) refAnswer {
		d.directory.forget()
		d.tell("  sends %q", headers)
		got, _ := d.request(d.client(), place, headers...)
		return got
	}
	alone := func() {
		got := send(doorKeyHeader, text)
		d.answered(way, got, d.m.byKey(key, place))
		d.agree("with no key", send(), refRefused)
	}
	if !d.m.keyHook {
		alone()
		return
	}
	d.oneOf(
		doorAction{5, alone},
		doorAction{3, func() {
			other := doorPick(d, d.m.users[:2]...)
			got := send(doorKeyHeader, text, "Authorization", basic(other.name, "a guess"))
			d.m.miss(other.name, place)
			d.answered(way, got, d.m.byKey(key, place))
			d.useBasic(other, "a guess", place)
		}},
		doorAction{1, func() {
			d.agree("for another site", send(doorKeyHeader, text, "Sec-Fetch-Site", "cross-site"), refRefused)
		}},
		doorAction{1, func() {
			d.agree("a wrong key", send(doorKeyHeader, doorWrongKey), refRefused)
			d.agree("a failing hook", send(doorKeyHeader, doorBreakingKey), refUnavailable)
		}},
	)
}
