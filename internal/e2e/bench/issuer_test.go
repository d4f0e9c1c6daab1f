package bench

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	_ "modernc.org/sqlite" // for filling a store
)

func BenchmarkIssuer(b *testing.B) {
	options := anyUser(b) + issuerOptions + "session {\nrecheck 1h\n}"
	small, large := serve(b, options, "login", "gatehouse"), serve(b, options, "login", "gatehouse")
	large.crowd("login", *scale)
	clientCredentials("one token to copy", large).until(1)
	large.Stop(b)
	copyTokens(large, *scale*10)
	large.start(options, "login", "gatehouse")

	const full = "  on the large store"
	compare(bareRespond(b),
		clientCredentials("client credentials", small), clientCredentials(full+" 1", large),
		introspection("introspection", small), introspection(full+" 2", large),
		refresh("refresh with an RS256 ID token", small), refresh(full+" 3", large),
	)
	fmt.Printf("the large store began with %d accounts and %d tokens\n", *scale, *scale*10)
	fmt.Printf("raw RSA-2048 signatures on all cores: %.0f/s\n", signingRate(b))
}

func clientCredentials(name string, s *server) *work {
	return &work{name: name, server: s, do: func(c *conn, _ int) error {
		_, err := c.token("access_token", "grant_type", "client_credentials")
		return err
	}}
}

func introspection(name string, s *server) *work {
	tokens := make([]string, 100)
	for n := range tokens {
		tokens[n] = s.tokenFor(user(n), "access_token")
	}
	return &work{name: name, server: s, do: func(c *conn, n int) error {
		return c.post("login", "/oauth2/introspection", http.StatusOK, `"active":true`,
			"token", tokens[n%len(tokens)], "client_id", "bench", "client_secret", clientSecret)
	}}
}

// refresh gives each connection a chain of its own.
func refresh(name string, s *server) *work {
	tokens := make([]string, 32)
	for n := range tokens {
		tokens[n] = s.tokenFor(user(n), "refresh_token")
	}
	return &work{name: name, server: s, do: func(c *conn, _ int) error {
		next, err := c.token("refresh_token", "grant_type", "refresh_token", "refresh_token", tokens[c.index])
		if err == nil && (next == tokens[c.index] || !bytes.Contains(c.body.Bytes(), []byte(`"id_token":"eyJ`))) {
			err = errors.New("no new refresh token, or no ID token")
		}
		tokens[c.index] = next
		return err
	}}
}

// copyTokens fills a stopped server's store with rows like its one token. Issuing
// them all would take minutes.
func copyTokens(s *server, count int) {
	db, err := sql.Open("sqlite", s.Path("gatehouse.db")+"?_pragma=cache_size(-1000000)")
	must(s.b, err)
	defer db.Close()
	_, err = db.ExecContext(s.b.Context(), `WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < $1)
		INSERT INTO tokens (hash, sealed, expires_at) SELECT randomblob(32), sealed, expires_at + n FROM copies, tokens`, count)
	must(s.b, err)
}

func signingRate(b *testing.B) float64 {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(b, err)
	var signed atomic.Int64
	var signers sync.WaitGroup
	began := time.Now()
	for range runtime.NumCPU() {
		signers.Go(func() {
			for time.Since(began) < *length {
				if _, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, make([]byte, 32)); err == nil {
					signed.Add(1)
				}
			}
		})
	}
	signers.Wait()
	return float64(signed.Load()) / time.Since(began).Seconds()
}
