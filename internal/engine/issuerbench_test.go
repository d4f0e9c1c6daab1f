package engine

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"database/sql"
	"encoding/json"
	"flag"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

var storedTokens = flag.Int("stored-tokens", 0, "how many live tokens the store has before the issuer's benchmarks")

// issuerCallers is how many requests are under way at once, and so can share a commit.
const issuerCallers = 64

// issuerBench calls an engine on SQLite and the real clock, through no socket.
type issuerBench struct{ *rig }

func newIssuerBench(b *testing.B) issuerBench {
	config := Config{
		SecretKey: strings.Repeat("k", 32), Pipeline: delegate.Pipeline{Sources: []delegate.Source{{Name: "corp", Backend: newFakeBackend()}}},
		Logger: slog.New(slog.DiscardHandler), Now: time.Now, Sleep: time.Sleep,
	}
	withLoginSite(&config)
	config.Issuer.Audiences = []string{wiki}
	config.Issuer.Clients = []oauth.Client{{ID: "app", Secret: clientSecret, Metadata: oauth.Metadata{
		GrantTypes: []string{oauth.GrantClientCredentials, oauth.GrantPassword, oauth.GrantRefresh},
	}}}
	path := filepath.Join(b.TempDir(), "gatehouse.db")
	state, err := OpenState(b.Context(), path)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = state.Close() })
	storeOlderTokens(b, path)
	e, err := New(b.Context(), state, config)
	if err != nil {
		b.Fatal(err)
	}
	return issuerBench{&rig{Engine: e, rules: map[string]*gate.Rule{"/": {Bearers: []gate.Bearer{{}}}}}}
}

// storeOlderTokens adds rows of the size and order of opaque tokens, one for each
// of the last milliseconds.
func storeOlderTokens(b *testing.B, path string) {
	db, err := sql.Open("sqlite", path)
	if err != nil {
		b.Fatal(err)
	}
	defer db.Close()
	_, err = db.ExecContext(b.Context(), `WITH RECURSIVE times(issued) AS (SELECT $1 - $2 UNION ALL SELECT issued + 1 FROM times WHERE issued < $1)
		INSERT INTO tokens (hash, sealed, expires_at)
		SELECT unhex(printf('%012x', issued) || hex(randomblob(32))), zeroblob(280), issued + 3600000 FROM times`, time.Now().UnixMilli(), *storedTokens)
	if err != nil {
		b.Fatal(err)
	}
}

// call returns the body of an answer, which must hold a text.
func (ib issuerBench) call(b *testing.B, request *http.Request, want string) string {
	request.TLS = &tls.ConnectionState{}
	recorder := httptest.NewRecorder()
	ib.serve(recorder, request, netip.AddrFrom4([4]byte{192, 0, 2, 1}))
	body := recorder.Body.String()
	if recorder.Code != http.StatusOK || !strings.Contains(body, want) {
		b.Errorf("got %d %s, want %s", recorder.Code, body, want)
	}
	return body
}

func (ib issuerBench) post(b *testing.B, path string, form url.Values, want string) string {
	request, _ := http.NewRequestWithContext(b.Context(), http.MethodPost, issuer+path, strings.NewReader(form.Encode()))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.SetBasicAuth("app", clientSecret)
	return ib.call(b, request, want)
}

func (ib issuerBench) userTokens(b *testing.B, fields ...string) (got tokens) {
	if err := json.Unmarshal([]byte(ib.post(b, "/token", visitor.Form(fields...), "id_token")), &got); err != nil {
		b.Error(err)
	}
	return got
}

// inParallel runs a benchmark in which each caller has a number of its own.
func inParallel(b *testing.B, name string, once func(b *testing.B, caller int)) {
	b.Run(name, func(b *testing.B) {
		var callers atomic.Int32
		b.ReportAllocs()
		b.SetParallelism(max(1, issuerCallers/runtime.GOMAXPROCS(0)))
		b.RunParallel(func(pb *testing.PB) {
			for caller := int(callers.Add(1)) % issuerCallers; pb.Next(); {
				once(b, caller)
			}
		})
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "op/s")
	})
}

func BenchmarkIssuer(b *testing.B) {
	ib := newIssuerBench(b)
	var grants [issuerCallers]tokens
	for i := range grants {
		grants[i] = ib.userTokens(b, "grant_type", "password", "username", "alice", "password", rightPassword, "resource", wiki,
			"scope", "openid profile email groups offline_access")
	}
	inParallel(b, "ClientCredentials", func(b *testing.B, _ int) {
		ib.post(b, "/token", url.Values{"grant_type": {"client_credentials"}}, "access_token")
	})
	inParallel(b, "Introspection", func(b *testing.B, caller int) {
		ib.post(b, "/introspection", url.Values{"token": {grants[caller].Access}}, `"active":true`)
	})
	inParallel(b, "BearerAtTheGate", func(b *testing.B, caller int) {
		request, _ := http.NewRequestWithContext(b.Context(), http.MethodGet, wiki+"/", nil)
		request.Header.Set("Authorization", "Bearer "+grants[caller].Access)
		ib.call(b, request, "user=alice")
	})
	inParallel(b, "RefreshWithRS256", func(b *testing.B, caller int) {
		grants[caller] = ib.userTokens(b, "grant_type", "refresh_token", "refresh_token", grants[caller].Refresh)
	})

	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		b.Fatal(err)
	}
	inParallel(b, "BareRS256", func(b *testing.B, _ int) {
		if _, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, make([]byte, 32)); err != nil {
			b.Error(err)
		}
	})
}
