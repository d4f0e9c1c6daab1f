package engine

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"html"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// authenticator is a passkey that can be made to misbehave. Chromium's is used
// in internal/e2e. Its counter stays at zero, as a synced passkey's does.
type authenticator struct {
	t   *testing.T
	id  []byte
	key ed25519.PrivateKey

	origin, party string
	flags         byte
}

func newAuthenticator(t *testing.T) authenticator {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	const userPresent = 1
	return authenticator{t, []byte(rand.Text()), key, loginSite, "login.example.com", userPresent}
}

func (a authenticator) encoded(value []byte, err error) []byte {
	if err != nil {
		a.t.Fatal(err)
	}
	return value
}

// credential returns what a browser would send from a passkey page.
func (a authenticator) credential(page *visitor.Page) string {
	var options struct {
		Challenge string
		User      *struct{}
	}
	attribute := regexp.MustCompile(`data-passkey="([^"]+)"`).FindStringSubmatch(page.Body)
	if attribute == nil || json.Unmarshal([]byte(html.UnescapeString(attribute[1])), &options) != nil {
		a.t.Fatalf("the page asks for no passkey:\n%s", page.Body)
	}
	text := base64.RawURLEncoding.EncodeToString
	party := sha256.Sum256([]byte(a.party))
	kind, data := "webauthn.get", append(party[:], a.flags, 0, 0, 0, 0)
	if options.User != nil {
		kind = "webauthn.create"
	}
	client := a.encoded(json.Marshal(map[string]string{"type": kind, "challenge": options.Challenge, "origin": a.origin}))
	response := map[string]string{"clientDataJSON": text(client)}
	if options.User != nil {
		const hasCredential = 0x40
		data[len(party)] |= hasCredential
		public := a.encoded(webauthncbor.Marshal(map[int]any{1: 1, 3: -8, -1: 6, -2: []byte(a.key[ed25519.SeedSize:])})) // RFC 9053
		data = slices.Concat(data, make([]byte, 16), binary.BigEndian.AppendUint16(nil, uint16(len(a.id))), a.id, public)
		response["attestationObject"] = text(a.encoded(webauthncbor.Marshal(map[string]any{"fmt": "none", "attStmt": struct{}{}, "authData": data})))
	} else {
		digest := sha256.Sum256(client)
		response["authenticatorData"], response["signature"] = text(data), text(ed25519.Sign(a.key, slices.Concat(data, digest[:])))
	}
	return string(a.encoded(json.Marshal(map[string]any{"id": text(a.id), "rawId": text(a.id), "type": "public-key", "response": response})))
}

func (a authenticator) answer(page *visitor.Page) *visitor.Page {
	return sendCredential(page, a.credential(page))
}

// sendCredential fills the hidden field, as the page's script does.
func sendCredential(page *visitor.Page, credential string) *visitor.Page {
	page.Body = strings.Replace(page.Body, `type="hidden" name="credential"`, `name="credential"`, 1)
	return page.Submit("credential", credential)
}

// passkeyRig has a passkey for alice. Its function logs a user in as far as theirs.
func passkeyRig(t *testing.T) (*rig, authenticator, func(*visitor.Browser, string) *visitor.Page) {
	r := newRig(t, withTOTP, withLoginSite, func(c *Config) { c.Policy.Methods = session.MethodsOf(session.Passkey) })
	logIn := func(b *visitor.Browser, user string) *visitor.Page { return b.Open(wiki).LogIn(user, rightPassword) }
	key := newAuthenticator(t)
	key.answer(logIn(r.browser(), "alice")).Expect(200, "recovery codes")
	return r, key, logIn
}

func TestPasskeyAnswerHoldsOnlyForItsUserSiteAndChallenge(t *testing.T) {
	r, key, logIn := passkeyRig(t)
	bobs := newAuthenticator(t)
	bobs.answer(logIn(r.browser(), "bob")).Expect(200, "recovery codes")
	forged, foreign, otherParty, untouched := key, key, key, key
	forged.key, foreign.origin, otherParty.party, untouched.flags = bobs.key, wiki, "example.com", 0

	page := logIn(r.browser(), "alice")
	for name, credential := range map[string]string{
		"another user's": bobs.credential(page), "forged": forged.credential(page), "foreign": foreign.credential(page),
		"another party's": otherParty.credential(page), "untouched": untouched.credential(page),
		"another login's": key.credential(logIn(r.browser(), "alice")), "garbled": "[",
	} {
		if got := sendCredential(page, credential); got.Status != 401 {
			t.Errorf("an answer that is %s got status %d", name, got.Status)
		}
		r.expectAudit("login_refused alice invalid_credentials the passkey was not accepted")
		r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
	}
	key.answer(page).Expect(200, "user=alice;")
	r.expectAudit("login alice password, passkey")
}

func TestPasskeyWithNoCounterWorksOnceAmongParallelRequests(t *testing.T) {
	r, key, logIn := passkeyRig(t)
	b := r.browser()
	page := logIn(b, "alice")
	credential, before := key.credential(page), r.count("sessions")
	copies := make([]*visitor.Browser, 50)
	for i := range copies {
		copies[i] = b.Clone(wiki, loginSite)
	}
	worked := together(50, func(i int) bool { return copies[i].Post(page.URL.String(), "credential", credential).Status == 200 })
	if opened := r.count("sessions") - before; worked != 1 || opened != 1 {
		t.Errorf("the answer worked %d times, and opened %d sessions", worked, opened)
	}
}
