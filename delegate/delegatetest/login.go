package delegatetest

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

func (s *suite) rightPassword(t *testing.T) {
	for _, user := range []User{s.ann, s.ben} {
		got := s.logIn(t, user)
		if got.Username != user.Username {
			t.Errorf("%s logged in as %s", user.Username, got.Username)
		}
		s.wantRoles(t, user, got.Roles)
	}
}

func (s *suite) wrongPassword(t *testing.T) {
	for _, password := range []string{"", " ", "*", "' OR '1'='1", s.ben.Password, strings.Repeat("x", 1024)} {
		s.wantRefused(t, s.ann.Username, password, wrongPassword...)
	}
}

func (s *suite) unalteredPassword(t *testing.T) {
	right := s.ben.Password
	for _, password := range []string{
		strings.TrimSpace(right), strings.ToLower(right), right[:8], right + "x",
		right + "\n", right + "\r", right + "\nmore", strings.ReplaceAll(right, `\n`, "\n"),
	} {
		s.wantRefused(t, s.ben.Username, password, wrongPassword...)
	}
}

func (s *suite) unknownReason() delegate.Reason {
	if s.HidesUnknownUsers {
		return delegate.InvalidCredentials
	}
	return delegate.UnknownUser
}

func (s *suite) unknownName(t *testing.T) {
	s.wantRefused(t, s.nobody, s.ann.Password, s.unknownReason())
}

func (s *suite) hostileNames(t *testing.T) {
	name := s.ann.Username
	for _, typed := range []string{
		"*", "%", name[:3] + "*", name[:3] + "%", name[:3] + ".*", "_" + name[1:],
		name + ")(|(uid=*", name + "' --", "' OR '1'='1", `","username":"` + name,
		name + ";true", "$(echo " + name + ")", "{env.USER}", "../" + name, name + ":x",
		"--help", "-" + name, name + " " + name, strings.Repeat("a", 512),
	} {
		s.wantRefused(t, typed, s.ann.Password, delegate.UnknownUser, delegate.InvalidUsername, delegate.InvalidCredentials)
	}
}

func (s *suite) stableID(t *testing.T) {
	first := s.logIn(t, s.ann)
	if again := s.logIn(t, s.ann); again.ID != first.ID {
		t.Errorf("the id changed from %q to %q", first.ID, again.ID)
	}
	if other := s.logIn(t, s.ben); other.ID == first.ID {
		t.Errorf("two users have the id %q", first.ID)
	}
	// A backend need not know other spellings, but they must not be other people.
	for _, typed := range []string{strings.ToUpper(s.ann.Username), " " + s.ann.Username + " "} {
		got, err := s.Backend.Authenticate(t.Context(), attempt(typed, s.ann.Password))
		got = withDefaults(got, typed)
		if err == nil && got.ID != first.ID {
			t.Errorf("%q has the id %q, want %q", typed, got.ID, first.ID)
		} else if err != nil && delegate.ReasonOf(err) == "" {
			t.Errorf("%q could not be checked: %v", typed, err)
		}
	}
}

func (s *suite) parallelLogins(t *testing.T) {
	var logins sync.WaitGroup
	for range 4 {
		for _, user := range []User{s.ann, s.ben} {
			logins.Go(func() {
				got, err := s.Backend.Authenticate(t.Context(), attempt(user.Username, user.Password))
				if err != nil || withDefaults(got, user.Username).Username != user.Username {
					t.Errorf("%s: got %+v, %v", user.Username, got, err)
				}
				s.wantRoles(t, user, got.Roles)
			})
		}
		logins.Go(func() { s.wantRefused(t, s.ann.Username, s.ben.Password, wrongPassword...) })
	}
	logins.Wait()
}

// A backend that is quick may still answer, but a user who leaves must not
// be counted as a wrong guess.
func (s *suite) cancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Backend.Authenticate(ctx, attempt(s.ann.Username, s.ann.Password)); delegate.ReasonOf(err) != "" {
		t.Errorf("the right password was refused: %v", err)
	}
	if _, err := s.Backend.Authenticate(ctx, attempt(s.ann.Username, s.ben.Password)); err == nil {
		t.Error("a wrong password was accepted")
	}
	s.logIn(t, s.ann)
}

func (s *suite) stalled(t *testing.T) {
	s.Stall(t)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	ended := make(chan error, 1)
	go func() {
		_, err := s.Backend.Authenticate(ctx, attempt(s.ann.Username, s.ann.Password))
		ended <- err
	}()
	select {
	case err := <-ended:
		wantUnchecked(t, "Authenticate", err)
		wantNoSecret(t, err, s.ann.Password)
	case <-time.After(30 * time.Second):
		t.Error("the call outlived its context")
	}
}

func (s *suite) removed(t *testing.T) {
	id := s.logIn(t, s.leaver).ID
	s.Remove(t, s.leaver.Username)
	s.wantRefused(t, s.leaver.Username, s.leaver.Password, s.unknownReason())
	if s.LooksUp {
		if _, err := as[delegate.Looker](t, s.Backend).LookUp(t.Context(), id); delegate.ReasonOf(err) == "" {
			t.Errorf("LookUp: got the error %v, want a refusal", err)
		}
	}
}

func (s *suite) outage(t *testing.T) {
	user := s.logIn(t, s.ann)
	s.Break(t)
	for _, try := range []delegate.Attempt{
		attempt(s.ann.Username, s.ann.Password), attempt(s.ann.Username, s.ben.Password), attempt(s.nobody, s.ann.Password),
	} {
		_, err := s.Backend.Authenticate(t.Context(), try)
		wantUnchecked(t, "Authenticate", err)
		wantNoSecret(t, err, try.Password)
	}
	for _, ability := range s.abilities(t, user) {
		if ability.claimed {
			wantFailed(t, ability.name, ability.call())
		}
	}
}

// wrongPasswordInStates guesses several times, since a system may answer
// differently once its grace logins are used up.
func (s *suite) wrongPasswordInStates(t *testing.T) {
	for i, state := range slices.Sorted(maps.Keys(s.States)) {
		t.Run(state, func(t *testing.T) {
			name := "fay" + strconv.Itoa(i) + s.suffix
			id := s.States[state](t, name)
			for _, wrong := range []string{s.ann.Password, s.ben.Password, ""} {
				got, err := s.Backend.Authenticate(t.Context(), attempt(name, wrong))
				wantUnproved(t, "Authenticate", err)
				if got.ID != "" || got.Username != "" || len(got.Roles) > 0 {
					t.Errorf("got the properties %+v, want none", got)
				}
				if s.ChangesPasswords {
					wantUnproved(t, "ChangePassword", as[delegate.PasswordChanger](t, s.Backend).
						ChangePassword(t.Context(), id, attempt(name, wrong), newPassword))
				}
			}
			_, err := s.Backend.Authenticate(t.Context(), attempt(name, newPassword))
			wantUnproved(t, "Authenticate with the new password", err)
		})
	}
}

// wantUnproved rules out UnknownUser too, which would hand the name to another backend.
func wantUnproved(t *testing.T, call string, err error) {
	t.Helper()
	if reason := delegate.ReasonOf(err); reason == "" || reason == delegate.PasswordChangeRequired || reason == delegate.UnknownUser {
		t.Errorf("%s: got the error %v, want the refusal of a wrong password or of the account", call, err)
	}
}
