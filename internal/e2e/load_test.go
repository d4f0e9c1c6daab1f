package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// anyUser is a backend that knows every name, and costs no hash.
func (s *server) anyUser() string {
	s.write("anyone.star", fmt.Sprintf(`
def authenticate(attempt):
    return accept(roles = ["staff"]) if attempt.password == %q else reject("invalid_password")
`, password))
	return "backend script anyone.star\n"
}

// machineClient may get tokens in every way that needs no page of its own.
const machineClient = "url " + loginSite + `
	oauth {
		client machine {
			secret ` + clientSecret + `
			redirect_uri http://$APP/callback
			grant_types authorization_code refresh_token client_credentials
			skip_consent
		}
	}
`

// asMachine calls one of the issuer's endpoints as that client.
func (s *server) asMachine(browser *visitor.Browser, endpoint string, fields ...string) *visitor.Page {
	return browser.Send(http.MethodPost, s.fill(loginSite+"/oauth2"+endpoint),
		visitor.Form(append(fields, "client_id", "machine", "client_secret", clientSecret)...))
}

func (s *server) authorizeMachine(browser *visitor.Browser) (code string) {
	return browser.Open(s.fill(loginSite + "/oauth2/authorize?response_type=code&client_id=machine&scope=profile+offline_access" +
		"&redirect_uri=http://$APP/callback")).Expect(http.StatusOK).URL.Query().Get("code")
}

func (s *server) redeemAsMachine(browser *visitor.Browser, code string) *visitor.Page {
	return s.asMachine(browser, "/token", "grant_type", "authorization_code", "code", code, "redirect_uri", s.fill("http://$APP/callback"))
}

func accessTokenIn(page *visitor.Page) string {
	var answer struct {
		Token string `json:"access_token"`
	}
	_ = json.NewDecoder(strings.NewReader(page.Expect(http.StatusOK, `"access_token"`).Body)).Decode(&answer) // an empty one works nowhere
	return answer.Token
}

// load is a few visitors who each do one thing over and over.
type load struct {
	*testing.T
	rounds   atomic.Int64
	stopping atomic.Bool
	excused  atomic.Bool
	visitors sync.WaitGroup
}

// startLoad gives each round a new number. A visitor that meets a failure leaves.
func startLoad(t *testing.T, round func(l *load, n int)) *load {
	l := &load{T: t}
	var begun atomic.Int64
	for range 4 {
		l.visitors.Go(func() {
			for !l.stopping.Load() {
				round(l, int(begun.Add(1)))
				l.rounds.Add(1)
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *load) Errorf(format string, args ...any) {
	if !l.excused.Load() {
		l.T.Errorf(format, args...)
	}
	runtime.Goexit()
}

func (l *load) Fatalf(format string, args ...any) { l.Errorf(format, args...) }

// await returns after so many more rounds.
func (l *load) await(more int64) {
	l.Helper()
	target := l.rounds.Load() + more
	eventually(l.T, "the load gets on", func() bool { return l.rounds.Load() >= target || l.Failed() })
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.visitors.Wait()
}
