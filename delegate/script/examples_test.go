package script_test

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/delegate/script"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const examples = "../../examples/scripts/"

func TestTheAdministratorExampleRoutesEverySpelling(t *testing.T) {
	p := withHooks(t, examples+"administrator.star", quiet)
	for name, want := range map[string]string{"admin": "local", "ADMIN": "local", "ann": "ldap"} {
		if got := must(logIn(t, p, name, password))(t); got.Source != want {
			t.Errorf("%q went to %s", name, got.Source)
		}
		if _, err := logIn(t, p, name, "wrong"); delegate.ReasonOf(err) != delegate.InvalidPassword {
			t.Errorf("%q with a wrong password: %v", name, err)
		}
	}
}

func TestTheLimitExampleCountsOnlyLogins(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	p := withHooks(t, examples+"logins-per-hour.star", script.Options{Store: newStore(t), Now: func() time.Time { return now }})
	var session delegate.Result
	for range 5 {
		session = must(logIn(t, p, "ann", password))(t)
		must(p.Recheck(t.Context(), delegate.Attempt{}, session))(t)
		if _, err := logIn(t, p, "ann", "wrong"); delegate.MessageOf(err) != "" {
			t.Errorf("a stranger was told %q", delegate.MessageOf(err))
		}
	}
	now = now.Add(time.Hour - time.Second)
	for name, refused := range map[string]bool{"ann": true, "ben": false} {
		for range 6 {
			if _, err := p.Authenticate(t.Context(), delegate.Attempt{Username: name, Password: password, DryRun: true}, nil); (err != nil) != refused {
				t.Errorf("a dry run for %s: %v", name, err)
			}
		}
	}
	if _, err := logIn(t, p, "ANN", password); !strings.Contains(delegate.MessageOf(err), "5 times in the past hour") {
		t.Errorf("the sixth login: %v", err)
	}
	must(p.Recheck(t.Context(), delegate.Attempt{}, session))(t)
	must(logIn(t, p, "ben", password))(t)
	now = now.Add(time.Second)
	must(logIn(t, p, "ann", password))(t)
}

func TestTheKioskExampleNeedsItsOwnVerifiedCertificate(t *testing.T) {
	ours, theirs := testenv.NewAuthority(t), testenv.NewAuthority(t)
	issue := func(a *testenv.Authority, name string) *x509.Certificate {
		return must(tls.X509KeyPair(a.Issue(t, name)))(t).Leaf
	}
	shown := func(root *testenv.Authority, certificates ...*x509.Certificate) *tls.ConnectionState {
		state := &tls.ConnectionState{HandshakeComplete: true, PeerCertificates: certificates}
		if root != nil {
			state.VerifiedChains = [][]*x509.Certificate{{certificates[0], root.Certificate}}
		}
		return state
	}
	kiosk := issue(ours, "lobby-kiosk")
	early := shown(ours, kiosk)
	early.HandshakeComplete = false
	p := withHooks(t, examples+"kiosk.star", script.Options{Secrets: map[string]string{
		"kiosk_ca": strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(ours.Certificate.Raw)), " ", ":"),
	}})

	for name, state := range map[string]*tls.ConnectionState{
		"genuine": shown(ours, kiosk), "plain HTTP": nil, "none": shown(nil), "unverified": shown(nil, kiosk), "early data": early,
		"other authority": shown(theirs, issue(theirs, "lobby-kiosk")), "appended": shown(ours, issue(ours, "printer"), kiosk),
	} {
		request := httptest.NewRequest(http.MethodGet, "/", nil)
		request.TLS = state
		var got delegate.Result
		attempt, err := p.Credentials(t.Context(), request, delegate.Attempt{Username: "Lobby-Kiosk", Password: password})
		if err == nil {
			got, err = p.Authenticate(t.Context(), attempt, nil)
		}
		if name == "genuine" && (err != nil || got.Username != "lobby-kiosk" || got.Roles[0] != "kiosk") ||
			name != "genuine" && delegate.ReasonOf(err) == "" {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	if got := must(logIn(t, p, "ann", password))(t); got.Source != "ldap" {
		t.Errorf("ann went to %s", got.Source)
	}
}

func TestTheScriptsInTheReferenceLoad(t *testing.T) {
	page := must(os.ReadFile("../../docs/scripts.md"))(t)
	blocks := regexp.MustCompile("(?s)```python\\s(.*?)```").FindAllSubmatch(page, -1)
	if len(blocks) == 0 {
		t.Fatal("found no script")
	}
	for _, block := range blocks {
		must(script.LoadHooks(save(t, string(block[1])), script.Options{Secrets: map[string]string{"api_key": "key"}}))(t)
	}
}
