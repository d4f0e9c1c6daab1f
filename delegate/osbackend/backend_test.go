package osbackend

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	right    = testenv.Password
	unixAuth = "auth required pam_unix.so nullok nodelay"
	permit   = "account required pam_permit.so"
)

func open(t *testing.T, host *testenv.Host, config Config) *Backend {
	t.Helper()
	config.Pamtester, config.Env, config.Timeout = host.Pamtester, host.Env, time.Minute
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func withAlice(t *testing.T) (*testenv.Host, *Backend) {
	t.Helper()
	host := testenv.NewHost(t)
	host.AddUser(t, "alice", 1500, right, "not admins")
	return host, open(t, host, Config{})
}

func try(t *testing.T, b *Backend, name, password string) error {
	_, err := b.Authenticate(t.Context(), delegate.Attempt{Username: name, Password: password})
	return err
}

// outcome is a reason, "accepted" or "unchecked".
func outcome(err error) delegate.Reason {
	switch {
	case err == nil:
		return "accepted"
	case delegate.ReasonOf(err) == "":
		return "unchecked"
	}
	return delegate.ReasonOf(err)
}

func TestContract(t *testing.T) {
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		host := testenv.NewHost(t)
		for i, user := range users {
			host.AddUser(t, user.Username, 1500+i, user.Password, user.Roles...)
		}
		b := open(t, host, Config{})
		return delegatetest.Fixture{
			Backend: b, LooksUp: true, SuppliesRoles: true,
			Remove: func(t *testing.T, name string) { host.RemoveUser(t, name) },
			Stall: func(t *testing.T) {
				host.SetService(t, "auth required pam_faildelay.so delay=50000000", "auth required pam_deny.so")
				t.Cleanup(func() { host.SetService(t, unixAuth, permit) })
			},
			Break: func(t *testing.T) { b.getent = filepath.Join(t.TempDir(), "gone") },
		}
	})
}

func TestAnAccountBecomesProperties(t *testing.T) {
	host, b := withAlice(t)
	got, err := b.Authenticate(t.Context(), delegate.Attempt{Username: " Alice", Password: right})
	want := delegate.Properties{ID: "1500:alice", Username: "alice", FullName: "User alice", Roles: []string{"alice", "not admins"}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	host.RemoveUser(t, "alice")
	host.AddUser(t, "alice", 1501, right)
	if _, err := b.LookUp(t.Context(), want.ID); outcome(err) != delegate.UnknownUser {
		t.Errorf("a namesake kept the leaver's session alive: %v", err)
	}
}

func TestOnlyPeopleCanLogInByDefault(t *testing.T) {
	host, b := withAlice(t)
	for name, uid := range map[string]int{"root": 0, "toor": 0, "daemon": 999, "nobody": 65534, "dynamic": 61184, "-v": 1600} {
		host.AddUser(t, name, uid, right)
	}
	for _, name := range []string{"root", "toor", "daemon", "nobody", "dynamic", "-v", "1500", "+1500"} {
		if err := try(t, b, name, right); outcome(err) != delegate.UnknownUser {
			t.Errorf("%s: %v", name, err)
		}
	}
	low := open(t, host, Config{MinUID: 1})
	if daemon, root := try(t, low, "daemon", right), try(t, low, "root", right); daemon != nil || root == nil {
		t.Errorf("with min_uid 1: daemon %v, root %v", daemon, root)
	}
	if err := try(t, open(t, host, Config{InsecureAllowRoot: true}), "root", right); err != nil {
		t.Error(err)
	}
}

func TestNoPasswordOpensAnAccountThatHasNone(t *testing.T) {
	host, b := withAlice(t)
	host.AddUser(t, "blank", 1501, "")
	if err := try(t, b, "blank", "anything"); outcome(err) != delegate.InvalidPassword {
		t.Errorf("got %v", err)
	}
}

func TestPAMsVerdictsKeepTheirKind(t *testing.T) {
	host, b := withAlice(t)
	for _, c := range []struct {
		auth, account string
		login, lookUp delegate.Reason
	}{
		{unixAuth, "account required pam_debug.so acct=acct_expired", delegate.AccountExpired, delegate.AccountExpired},
		{unixAuth, "account required pam_debug.so acct=authtok_expired", delegate.AccountInactive, delegate.AccountInactive},
		{unixAuth, "account required pam_debug.so acct=new_authtok_reqd", delegate.AccountInactive, "accepted"},
		{unixAuth, "account required pam_debug.so acct=perm_denied", delegate.NotAuthorized, delegate.NotAuthorized},
		{unixAuth, "account required pam_debug.so acct=user_unknown", delegate.NotAuthorized, delegate.NotAuthorized},
		{unixAuth, "account required pam_deny.so", delegate.NotAuthorized, delegate.NotAuthorized},
		{unixAuth, "account required pam_debug.so acct=authinfo_unavail", "unchecked", "unchecked"},
		{"auth required pam_debug.so auth=authinfo_unavail", permit, "unchecked", "accepted"},
		{"auth required pam_debug.so auth=maxtries", permit, delegate.AccountLocked, "accepted"},
		{"auth required pam_nonesuch.so", permit, "unchecked", "accepted"},
		{"auth required pam_permit.so", permit, "unchecked", "accepted"},
	} {
		host.SetService(t, c.auth, c.account)
		_, lookUpErr := b.LookUp(t.Context(), "1500:alice")
		if err := try(t, b, "alice", right); outcome(err) != c.login || outcome(lookUpErr) != c.lookUp {
			t.Errorf("%s; %s: the login gave %v, and the look-up %v", c.auth, c.account, err, lookUpErr)
		}
	}
}

func TestPAMSeesTheVisitorsAddress(t *testing.T) {
	host, b := withAlice(t)
	host.SetService(t, unixAuth, "account required pam_succeed_if.so quiet rhost = 192.0.2.7")
	for address, want := range map[string]delegate.Reason{"::ffff:192.0.2.7": "accepted", "192.0.2.8": delegate.NotAuthorized} {
		_, err := b.Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: right, Address: netip.MustParseAddr(address)})
		if outcome(err) != want {
			t.Errorf("from %s: %v", address, err)
		}
	}
}

func TestThePasswordGoesOnlyToStandardInputAndSilenceIsNoSuccess(t *testing.T) {
	host, _ := withAlice(t)
	dir := t.TempDir()
	host.Pamtester = testenv.WriteProgram(t, dir, "spy", "#!/bin/sh\n{ echo \"$@\"; env; } > \"$0.seen\"; cat > \"$0.read\"\n")
	if err := try(t, open(t, host, Config{}), "alice", right); outcome(err) != "unchecked" {
		t.Errorf("got %v", err)
	}
	seen, _ := os.ReadFile(host.Pamtester + ".seen")
	read, _ := os.ReadFile(host.Pamtester + ".read")
	if !strings.Contains(string(seen), "-- gatehouse alice") || strings.Contains(string(seen), right) || string(read) != right+"\n" {
		t.Errorf("it saw %s and read %q", seen, read)
	}
}

func TestAGroupWithNoNameMeansCouldNotCheck(t *testing.T) {
	_, b := withAlice(t)
	b.id = testenv.WriteProgram(t, t.TempDir(), "id", "#!/bin/sh\necho 1500 4242\n")
	if err := try(t, b, "alice", right); outcome(err) != "unchecked" || !strings.Contains(err.Error(), "has no name") {
		t.Errorf("got %v", err)
	}
}

func TestAnExpiredPasswordIsRefusedWithAMessage(t *testing.T) {
	host, b := withAlice(t)
	host.SetService(t, unixAuth, "account required pam_debug.so acct=new_authtok_reqd")
	if known, guessed := try(t, b, "alice", right), try(t, b, "alice", "guess"); !strings.Contains(delegate.MessageOf(known), "has expired") || delegate.MessageOf(guessed) != "" {
		t.Errorf("the right password gave %q, and a wrong one %q", delegate.MessageOf(known), delegate.MessageOf(guessed))
	}
}

func TestTheDefaultsAreThoseOfTheManual(t *testing.T) {
	testenv.Need(t, "pamtester")
	if b, err := New(Config{}); err != nil || b.config.Timeout != 10*time.Second || cap(b.slots) != 16 || filepath.Base(b.pamtester) != "pamtester" {
		t.Errorf("got %+v, %v", b, err)
	}
}
