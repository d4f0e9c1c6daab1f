package visitor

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

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
)

// Passkey is an authenticator that can be made to misbehave, or be kept in a file.
// Its counter stays at zero, as a synced passkey's does.
type Passkey struct {
	ID  []byte
	Key ed25519.PrivateKey

	Origin, Party string
	Flags         byte
}

// NewPasskey returns a passkey for a login site and its host name.
func NewPasskey(origin, party string) Passkey {
	_, key, _ := ed25519.GenerateKey(nil) // the system's randomness does not fail
	const userPresent = 1
	return Passkey{[]byte(rand.Text()), key, origin, party, userPresent}
}

// Credential returns what a browser would send from a passkey page.
func (a Passkey) Credential(page *Page) string {
	t := page.browser.t
	encoded := func(value []byte, err error) []byte {
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
	var options struct {
		Challenge string
		User      *struct{}
	}
	attribute := regexp.MustCompile(`data-passkey="([^"]+)"`).FindStringSubmatch(page.Body)
	if attribute == nil || json.Unmarshal([]byte(html.UnescapeString(attribute[1])), &options) != nil {
		t.Fatalf("the page asks for no passkey:\n%s", page.Body)
	}
	text := base64.RawURLEncoding.EncodeToString
	party := sha256.Sum256([]byte(a.Party))
	kind, data := "webauthn.get", append(party[:], a.Flags, 0, 0, 0, 0)
	if options.User != nil {
		kind = "webauthn.create"
	}
	client := encoded(json.Marshal(map[string]string{"type": kind, "challenge": options.Challenge, "origin": a.Origin}))
	response := map[string]string{"clientDataJSON": text(client)}
	if options.User != nil {
		const hasCredential = 0x40
		data[len(party)] |= hasCredential
		public := encoded(webauthncbor.Marshal(map[int]any{1: 1, 3: -8, -1: 6, -2: []byte(a.Key[ed25519.SeedSize:])})) // RFC 9053
		data = slices.Concat(data, make([]byte, 16), binary.BigEndian.AppendUint16(nil, uint16(len(a.ID))), a.ID, public)
		response["attestationObject"] = text(encoded(webauthncbor.Marshal(map[string]any{"fmt": "none", "attStmt": struct{}{}, "authData": data})))
	} else {
		digest := sha256.Sum256(client)
		response["authenticatorData"], response["signature"] = text(data), text(ed25519.Sign(a.Key, slices.Concat(data, digest[:])))
	}
	return string(encoded(json.Marshal(map[string]any{"id": text(a.ID), "rawId": text(a.ID), "type": "public-key", "response": response})))
}

// Answer enrols or proves the passkey.
func (a Passkey) Answer(page *Page) *Page {
	return page.SendCredential(a.Credential(page))
}

// SendCredential fills the hidden field, as the page's script does.
func (p *Page) SendCredential(credential string) *Page {
	p.Body = strings.Replace(p.Body, `type="hidden" name="credential"`, `name="credential"`, 1)
	return p.Submit("credential", credential)
}
