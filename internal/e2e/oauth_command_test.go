package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func (s *server) auth(args ...string) outcome {
	s.t.Helper()
	return s.run("", append([]string{"auth", "--address", "$ADMIN"}, args...)...)
}

var printedCredentials = regexp.MustCompile(`client_id: +(\S+)\n(?:client_secret: +(\S+))?`)

func (o outcome) credentials() (id, secret string) {
	match := printedCredentials.FindStringSubmatch(o.expect(0, "client_id").output)
	return match[1], match[2]
}

func TestTheCommandLineManagesAClientFromAddToDelete(t *testing.T) {
	t.Parallel()
	s := start(t, caddyfile("backend local\n"+issuerOptions, loginBlock))
	token := func(fields ...string) *visitor.Page {
		return s.browser().Post(s.fill(loginSite+"/oauth2/token"), append(fields, "grant_type", "client_credentials")...)
	}
	s.auth("clients", "add", "Broken").expect(1, "redirect URI is needed")
	s.write("typo.json", `{"role": ["staff"]}`)
	s.auth("clients", "add", "Broken", "--file", "typo.json").expect(1, `unknown field "role"`)

	s.write("client.json", "\ufeff"+`{"lifetimes": {"access_token": "5m", "client_secret": "30d"}}`)
	id, first := s.auth("clients", "add", "Nightly job", "--grant-type", "client_credentials", "--file", "client.json").expect(0, "expires:").credentials()
	s.restart()
	token("client_id", id, "client_secret", first).Expect(200, `"expires_in":300`)
	shown := s.auth("clients", "list").expect(0, "notes", "configuration", id, "Nightly job").output +
		s.auth("clients", "show", id).expect(0, "client_credentials").output + s.auth("clients", "show", "notes", "--json").expect(0, `"client_name":"Team notes"`).output
	_, second := s.auth("clients", "rotate-secret", id).credentials()
	token("client_id", id, "client_secret", first).Expect(401)
	token("client_id", id, "client_secret", second).Expect(200)

	key, certificate := newCertificate(t)
	s.write("client.pem", certificate)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, new(jose.SignerOptions).WithHeader("kid", "its own name"))
	must(t, err)
	signature, err := signer.Sign(fmt.Appendf(nil, `{"iss":%q,"sub":%[1]q,"aud":%q,"jti":"1","exp":%d}`, id, s.fill(loginSite+"/oauth2"), time.Now().Unix()+600))
	must(t, err)
	assertion, err := signature.CompactSerialize()
	must(t, err)
	byKey := []string{"client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer", "client_assertion", assertion}
	token(byKey...).Expect(401)
	s.auth("clients", "update-jwks", id).expect(1, "nothing to fetch")
	s.auth("clients", "update-jwks", id, "--keys-file", "client.pem").expect(0, "Replaced")
	token(byKey...).Expect(200)

	s.auth("clients", "delete", "notes").expect(1, "change it there")
	s.auth("clients", "delete", id).expect(0, "Deleted")
	s.auth("clients", "show", id).expect(1, "no such client")
	token("client_id", id, "client_secret", second).Expect(401)
	for _, secret := range []string{first, second, clientSecret} {
		if strings.Contains(shown+s.log(), secret) {
			t.Errorf("a listing or the log holds the secret %s", secret)
		}
	}
	if len(s.logged("client_deleted", id)) != 1 {
		t.Error("the deletion was not audited")
	}
}

func newCertificate(t *testing.T) (*ecdsa.PrivateKey, string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	return key, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func TestGoOIDCFollowsKeyRotationsAndACertificate(t *testing.T) {
	t.Parallel()
	directory := testenv.StartOpenLDAP(t)
	config := caddyfile(ldapBackend(directory.Directory)+issuerOptions, loginBlock)
	s := start(t, config)
	rp := s.relyingParty()
	rp.config.Scopes = append(rp.config.Scopes, oidc.ScopeOfflineAccess)
	token, err := rp.redeem(rp.accept(s.browser().Open(rp.loginURL()).LogIn("alice", password)))
	must(t, err)
	refresh := func() *oauth2.Token {
		token, err = rp.config.TokenSource(rp.ctx, &oauth2.Token{RefreshToken: token.RefreshToken}).Token()
		must(t, err)
		return token
	}

	first := token
	s.auth("keys", "rotate").expect(0, "retired", "current", "next")
	rp.verify(refresh())
	s.relyingParty().verify(first)
	s.auth("keys", "rotate", "--emergency").expect(0, "current")
	rp.verify(refresh())
	_, err = s.relyingParty().provider.Verifier(&oidc.Config{ClientID: "notes"}).Verify(rp.ctx, first.Extra("id_token").(string))
	wantError(t, err, "signature")

	key, certificate := newCertificate(t)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	s.write("issuer.pem", certificate)
	config = strings.Replace(config, "oauth {", "oauth {\nkeys {\ncertificate issuer.pem issuer.key\n}", 1)
	wantError(t, s.reload(config), "certificate", "issuer.key")
	s.write("issuer.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	must(t, s.reload(config))
	s.relyingParty().verify(refresh())
	s.auth("keys", "rotate").expect(1, "comes from a certificate")

	directory.Disable(t, "alice")
	_, err = rp.config.TokenSource(rp.ctx, &oauth2.Token{RefreshToken: token.RefreshToken}).Token()
	wantError(t, err, "invalid_grant")
}
