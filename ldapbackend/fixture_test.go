package ldapbackend

import (
	"crypto/rand"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const (
	password    = testenv.Password
	newPassword = "An0ther \"gate\" ü🔑 "
)

func TestMain(m *testing.M) { os.Exit(testenv.Main(m)) }

// onEach runs a test against a real slapd, 389 and Samba. The last two are shared,
// so what a test adds needs a name from unique.
func onEach(t *testing.T, test func(t *testing.T, d *testenv.Directory)) {
	onStandard(t, test)
	t.Run("ActiveDirectory", func(t *testing.T) { test(t, testenv.SharedActiveDirectory(t).Directory) })
}

func onStandard(t *testing.T, test func(t *testing.T, d *testenv.Directory)) {
	t.Run("OpenLDAP", func(t *testing.T) { test(t, testenv.StartOpenLDAP(t).Directory) })
	t.Run("389", func(t *testing.T) { test(t, testenv.Shared389(t).Directory) })
}

// onFresh is onStandard for a test that changes the usual accounts.
func onFresh(t *testing.T, test func(t *testing.T, d *testenv.Directory)) {
	t.Run("OpenLDAP", func(t *testing.T) { test(t, testenv.StartOpenLDAP(t).Directory) })
	t.Run("389", func(t *testing.T) { test(t, testenv.Fresh389(t).Directory) })
}

func unique(name string) string { return name + "-" + strings.ToLower(rand.Text()[:6]) }

func addUser(t *testing.T, d *testenv.Directory, groups ...string) string {
	t.Helper()
	name := unique("user")
	d.AddUser(t, testenv.User{Name: name, Groups: groups})
	return name
}

// configFor is the least that an operator would write.
func configFor(d *testenv.Directory) Config {
	config := Config{URLs: []string{d.URL}, BindDN: d.BindDN, BindPassword: password, CA: d.Authority.PEM(), Timeout: time.Minute}
	if !strings.HasSuffix(strings.ToLower(d.BaseDN), "dc=example,dc=test") {
		config.BaseDN = d.BaseDN // it is not the server's default tree
	}
	return config
}

func open(t *testing.T, config Config, changes ...func(*Config)) *Backend {
	t.Helper()
	for _, change := range changes {
		change(&config)
	}
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { b.Close() })
	return b
}

func try(t *testing.T, b *Backend, name, password string) (delegate.Properties, error) {
	return b.Authenticate(t.Context(), delegate.Attempt{Username: name, Password: password})
}

func logIn(t *testing.T, b *Backend, name string) delegate.Properties {
	t.Helper()
	user, err := try(t, b, name, password)
	if err != nil {
		t.Fatalf("logging in as %q: %v", name, err)
	}
	return user
}

func wantRefused(t *testing.T, b *Backend, name, password string, want delegate.Reason) delegate.Properties {
	t.Helper()
	user, err := try(t, b, name, password)
	if delegate.ReasonOf(err) != want {
		t.Errorf("logging in as %q: %v, want %s", name, err, want)
	}
	if (user.ID != "") != (want == delegate.PasswordChangeRequired) {
		t.Errorf("%s for %q came with the properties %+v", want, name, user)
	}
	return user
}

func wantReason(t *testing.T, err error, want delegate.Reason) {
	t.Helper()
	if delegate.ReasonOf(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

// wantUnchecked expects "could not check", in words that include the phrases.
func wantUnchecked(t *testing.T, b *Backend, name string, phrases ...string) {
	t.Helper()
	user, err := try(t, b, name, password)
	if user.ID != "" || user.Roles != nil {
		t.Errorf("got the properties %+v", user)
	}
	wantError(t, err, phrases...)
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	if err == nil || delegate.ReasonOf(err) != "" {
		t.Fatalf("got %v, want an error that is no refusal", err)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Errorf("the error does not say %q: %v", phrase, err)
		}
	}
	if strings.Contains(err.Error(), password) {
		t.Errorf("the error holds the password: %v", err)
	}
}

// wantRoles overlooks the two groups that every Active Directory user is in.
func wantRoles(t *testing.T, user delegate.Properties, want ...string) {
	t.Helper()
	got := slices.DeleteFunc(slices.Clone(user.Roles), func(role string) bool { return role == "Domain Users" || role == "Users" })
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("%s has the roles %q, want %q", user.Username, got, want)
	}
}

// clock stands still until it is moved.
type clock struct {
	start   time.Time
	elapsed atomic.Int64
}

func newClock() *clock                   { return &clock{start: time.Now()} }
func (c *clock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }
func (c *clock) drive(config *Config) {
	config.Now = func() time.Time { return c.start.Add(time.Duration(c.elapsed.Load())) }
}
