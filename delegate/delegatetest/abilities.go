package delegatetest

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const newPassword = ` N3w "wörd" \t'$2 ` //nolint:gosec // It is a test account's.

func as[T any](t *testing.T, backend delegate.Backend) T {
	t.Helper()
	able, ok := backend.(T)
	if !ok {
		t.Fatalf("the fixture claims an ability, and %T lacks its method", backend)
	}
	return able
}

type ability struct {
	name                 string
	implemented, claimed bool
	call                 func() error
}

func (s *suite) abilities(t *testing.T, user delegate.Properties) []ability {
	return []ability{
		{"LookUp", implements[delegate.Looker](s.Backend), s.LooksUp, func() error {
			_, err := as[delegate.Looker](t, s.Backend).LookUp(t.Context(), user.ID)
			return err
		}},
		{"Roles", implements[delegate.RoleSource](s.Backend), s.SuppliesRoles, func() error {
			_, err := as[delegate.RoleSource](t, s.Backend).Roles(t.Context(), user)
			return err
		}},
		{"ChangePassword", implements[delegate.PasswordChanger](s.Backend), s.ChangesPasswords, func() error {
			return as[delegate.PasswordChanger](t, s.Backend).
				ChangePassword(t.Context(), user.ID, attempt(s.ann.Username, s.ann.Password), newPassword)
		}},
	}
}

// wantFailed wants "could not check", but not ErrUnsupported, which a re-check takes for
// "nothing to check".
func wantFailed(t *testing.T, call string, err error) {
	t.Helper()
	wantUnchecked(t, call, err)
	if errors.Is(err, delegate.ErrUnsupported) {
		t.Errorf("%s: an outage reads as ErrUnsupported", call)
	}
	wantNoSecret(t, err, newPassword)
}

func (s *suite) unsupported(t *testing.T) {
	for _, ability := range s.abilities(t, s.logIn(t, s.ann)) {
		if !ability.implemented || ability.claimed {
			continue
		}
		if err := ability.call(); !errors.Is(err, delegate.ErrUnsupported) {
			t.Errorf("%s: got the error %v; return ErrUnsupported, or claim the ability in the fixture", ability.name, err)
		}
	}
}

func (s *suite) find(t *testing.T) {
	find := func(name, password string) delegate.Candidate {
		t.Helper()
		candidate, err := as[delegate.Finder](t, s.Backend).Find(t.Context(), attempt(name, password))
		if err != nil || candidate.Key == "" || candidate.Verify == nil {
			t.Fatalf("finding %s: got the key %q and the error %v", name, candidate.Key, err)
		}
		return candidate
	}
	right, wrong := find(s.ann.Username, s.ann.Password), find(s.ann.Username, s.ben.Password)
	if other := find(s.ben.Username, s.ben.Password); right.Key != wrong.Key || right.Key == other.Key {
		t.Errorf("one user has the keys %q and %q, and another %q", right.Key, wrong.Key, other.Key)
	}
	if got, err := right.Verify(t.Context()); err != nil || withDefaults(got, s.ann.Username).ID != s.logIn(t, s.ann).ID {
		t.Errorf("verifying the right password: %+v, %v", got, err)
	}
	for _, candidate := range []delegate.Candidate{wrong, find(s.ann.Username, "")} {
		_, err := candidate.Verify(t.Context())
		if reason := delegate.ReasonOf(err); reason == "" || reason == delegate.PasswordChangeRequired {
			t.Errorf("verifying a wrong or empty password: got the error %v", err)
		}
	}
}

func (s *suite) lookUp(t *testing.T) {
	looker := as[delegate.Looker](t, s.Backend)
	for _, user := range []User{s.ann, s.ben} {
		s.wantLookUp(t, s.logIn(t, user))
	}
	for _, id := range []string{s.nobody, "987654321", "*", "%", "' OR '1'='1", "--help"} {
		if got, err := looker.LookUp(t.Context(), id); delegate.ReasonOf(err) == "" {
			t.Errorf("the id %q: got %+v, %v; want a refusal", id, got, err)
		}
	}
}

// The id is another backend's, so only the name can be relied on.
func (s *suite) roles(t *testing.T) {
	for _, user := range []User{s.ann, s.ben, {Username: s.nobody}, {Username: "*"}, {Username: "' OR '1'='1"}} {
		got, err := as[delegate.RoleSource](t, s.Backend).Roles(t.Context(), delegate.Properties{ID: "foreign-id", Username: user.Username})
		if err != nil && (user.Password != "" || delegate.ReasonOf(err) != delegate.UnknownUser) {
			t.Errorf("%s: %v", user.Username, err)
		}
		s.wantRoles(t, user, got)
	}
}

func (s *suite) changePassword(t *testing.T) {
	user, changer := s.changer, as[delegate.PasswordChanger](t, s.Backend)
	before := s.logIn(t, user)
	id := before.ID
	for _, wrong := range []string{"", s.ann.Password} {
		err := changer.ChangePassword(t.Context(), id, attempt(user.Username, wrong), newPassword)
		if delegate.ReasonOf(err) == "" {
			t.Errorf("with the old password %q: got the error %v, want a refusal", wrong, err)
		}
		wantNoSecret(t, err, newPassword)
	}
	if changer.ChangePassword(t.Context(), id, attempt(user.Username, user.Password), "") == nil {
		t.Error("an empty new password was accepted")
	}
	s.wantRefused(t, user.Username, newPassword, wrongPassword...)
	if got := s.logIn(t, user).PasswordChanged; !got.Equal(before.PasswordChanged) {
		t.Errorf("a refused change moved PasswordChanged from %v to %v", before.PasswordChanged, got)
	}

	if err := changer.ChangePassword(t.Context(), id, attempt(user.Username, user.Password), newPassword); err != nil {
		t.Fatal(err)
	}
	// The old password is not tried: Active Directory honours it for a while.
	after := s.logIn(t, User{Username: user.Username, Password: newPassword})
	if after.ID != id {
		t.Errorf("the id changed from %q to %q", id, after.ID)
	}
	// It may stand still, since many systems count whole seconds or days.
	if after.PasswordChanged.Before(before.PasswordChanged) {
		t.Errorf("PasswordChanged went back from %v to %v", before.PasswordChanged, after.PasswordChanged)
	}
	if s.LooksUp {
		s.wantLookUp(t, after)
	}
	s.logIn(t, s.ann)
}

// wantLookUp compares a look-up with a login. A re-check replaces the login's properties
// with the look-up's, so any difference would change what a live session may do, or end
// it.
func (s *suite) wantLookUp(t *testing.T, atLogin delegate.Properties) {
	t.Helper()
	got, err := as[delegate.Looker](t, s.Backend).LookUp(t.Context(), atLogin.ID)
	if err != nil {
		t.Errorf("looking up %s: %v", atLogin.Username, err)
		return
	}
	for _, difference := range differences(atLogin, withDefaults(got, atLogin.ID)) {
		t.Errorf("%s: %s", atLogin.Username, difference)
	}
}

// differences goes through every field, so that a new one is compared too.
func differences(atLogin, atLookUp delegate.Properties) (found []string) {
	one, other := reflect.ValueOf(canonical(atLogin)), reflect.ValueOf(canonical(atLookUp))
	for i := range one.NumField() {
		if a, b := one.Field(i).Interface(), other.Field(i).Interface(); !reflect.DeepEqual(a, b) {
			found = append(found, fmt.Sprintf("%s is %q at login and %q at a look-up", one.Type().Field(i).Name, a, b))
		}
	}
	return found
}

// canonical removes what carries no meaning, and the password, which only a login has.
func canonical(p delegate.Properties) delegate.Properties {
	set := func(values []string) []string { return slices.Compact(slices.Sorted(slices.Values(values))) }
	p.Roles, p.Groups, p.UnknownRoles = set(p.Roles), set(p.Groups), set(p.UnknownRoles)
	attributes := map[string][]string{}
	for name, values := range p.Attributes {
		if len(values) > 0 {
			attributes[name] = set(values)
		}
	}
	p.Attributes, p.Password = attributes, ""
	p.PasswordChanged = p.PasswordChanged.UTC().Truncate(time.Millisecond)
	return p
}

// steadyPasswordTime checks that logins do not move PasswordChanged, which would end
// sessions for no reason.
func (s *suite) steadyPasswordTime(t *testing.T) {
	first := s.logIn(t, s.ann).PasswordChanged
	s.wantRefused(t, s.ann.Username, s.ben.Password, wrongPassword...)
	if again := s.logIn(t, s.ann).PasswordChanged; !again.Equal(first) {
		t.Errorf("PasswordChanged went from %v to %v with no new password", first, again)
	}
}
