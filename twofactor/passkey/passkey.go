// Package passkey checks WebAuthn credentials as a second factor. It stores
// nothing: the caller keeps each [Credential], and uses each challenge once.
//
// Give the browser [Party.CreationOptions] and pass its answer to
// [Party.Register]; at a login, do the same with [Party.RequestOptions] and
// [Party.Verify].
package passkey

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"
)

// ErrRefused means that a browser's answer does not prove a credential.
var ErrRefused = errors.New("the passkey was not accepted")

// Credential is one passkey, in a form to store.
type Credential struct {
	ID             []byte   `json:"id"`
	PublicKey      []byte   `json:"public_key"`
	Transports     []string `json:"transports,omitempty"`
	BackupEligible bool     `json:"backup_eligible,omitempty"`
}

// Ceremony is one user's attempt to register or to prove a passkey.
type Ceremony struct {
	// UserID must never change, and should say nothing about the user.
	UserID   string
	Username string

	// Credentials are those that the user has. The Challenge is from [NewChallenge],
	// and is the same for the options and for the check of their answer.
	Credentials []Credential
	Challenge   []byte
}

// NewChallenge returns a challenge for one ceremony.
func NewChallenge() []byte {
	challenge := make([]byte, 32)
	rand.Read(challenge)
	return challenge
}

// Party is the site that passkeys are bound to.
type Party struct {
	id      string
	library *webauthn.WebAuthn
}

// standInID is the party's id as the library knows it. The library refuses host names that
// browsers accept, such as a single label, so each ceremony is given the real id afterwards.
const standInID = "party.invalid"

// NewParty returns the party of an origin, which must have a host name and not
// an address.
func NewParty(origin, displayName string) (*Party, error) {
	u, err := url.Parse(origin)
	if err != nil {
		return nil, fmt.Errorf("passkey: %w", err)
	}
	if u.Hostname() == "" || net.ParseIP(u.Hostname()) != nil {
		return nil, fmt.Errorf("passkey: the origin %q has no host name", origin)
	}
	library, err := webauthn.New(&webauthn.Config{
		RPID: standInID, RPDisplayName: displayName, RPOrigins: []string{origin},
		// The passkey is only the second factor, so a touch is enough, with no PIN.
		AuthenticatorSelection: protocol.AuthenticatorSelection{UserVerification: protocol.VerificationDiscouraged},
	})
	if err != nil {
		return nil, fmt.Errorf("passkey: %w", err)
	}
	return &Party{u.Hostname(), library}, nil
}

// CreationOptions returns the JSON form of the options for navigator.credentials.create.
func (p *Party) CreationOptions(c Ceremony) ([]byte, error) {
	options, _, err := p.beginRegistration(c)
	if err != nil {
		return nil, err
	}
	return json.Marshal(options.Response)
}

func (p *Party) beginRegistration(c Ceremony) (*protocol.CredentialCreation, *webauthn.SessionData, error) {
	if len(c.Challenge) < 16 {
		return nil, nil, errors.New("passkey: the challenge is too short")
	}
	known := webauthn.Credentials(user{c}.WebAuthnCredentials()).CredentialDescriptors()
	options, state, err := p.library.BeginRegistration(user{c}, webauthn.WithExclusions(known))
	if err != nil {
		return nil, nil, fmt.Errorf("passkey: %w", err)
	}
	options.Response.Challenge, state.Challenge = c.Challenge, base64.RawURLEncoding.EncodeToString(c.Challenge)
	options.Response.RelyingParty.ID, state.RelyingPartyID = p.id, p.id
	return options, state, nil
}

// Register returns the credential in a browser's answer, and its signature counter.
func (p *Party) Register(c Ceremony, answer []byte) (Credential, uint32, error) {
	_, state, err := p.beginRegistration(c)
	if err != nil {
		return Credential{}, 0, err
	}
	var made *webauthn.Credential
	parsed, err := protocol.ParseCredentialCreationResponseBytes(answer)
	if err == nil {
		made, err = p.library.CreateCredential(user{c}, *state, parsed)
	}
	if err != nil {
		return Credential{}, 0, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	credential := Credential{ID: made.ID, PublicKey: made.PublicKey, BackupEligible: made.Flags.BackupEligible}
	for _, transport := range made.Transport {
		credential.Transports = append(credential.Transports, string(transport))
	}
	return credential, made.Authenticator.SignCount, nil
}

// RequestOptions returns the JSON form of the options for navigator.credentials.get.
func (p *Party) RequestOptions(c Ceremony) ([]byte, error) {
	options, _, err := p.beginLogin(c)
	if err != nil {
		return nil, err
	}
	return json.Marshal(options.Response)
}

func (p *Party) beginLogin(c Ceremony) (*protocol.CredentialAssertion, *webauthn.SessionData, error) {
	options, state, err := p.library.BeginLogin(user{c}, webauthn.WithChallenge(c.Challenge))
	if err != nil {
		return nil, nil, fmt.Errorf("passkey: %w", err)
	}
	options.Response.RelyingPartyID, state.RelyingPartyID = p.id, p.id
	return options, state, nil
}

// Verify returns the id of the credential that a browser's answer proves, and its
// signature counter. Unless that and the last one are both zero, the caller must
// refuse a counter that has not grown: the credential has been copied.
func (p *Party) Verify(c Ceremony, answer []byte) (id []byte, counter uint32, _ error) {
	_, state, err := p.beginLogin(c)
	if err != nil {
		return nil, 0, err
	}
	var proved *webauthn.Credential
	parsed, err := protocol.ParseCredentialRequestResponseBytes(answer)
	if err == nil {
		// The library refuses a passkey whose backup-eligible flag has changed. Password
		// managers do change it, and nothing here depends on it.
		c.Credentials = slices.Clone(c.Credentials)
		for i := range c.Credentials {
			c.Credentials[i].BackupEligible = parsed.Response.AuthenticatorData.Flags.HasBackupEligible()
		}
		proved, err = p.library.ValidateLogin(user{c}, *state, parsed)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return proved.ID, parsed.Response.AuthenticatorData.Counter, nil
}

// user is a ceremony as the library wants it.
type user struct{ Ceremony }

func (u user) WebAuthnID() []byte          { return []byte(u.UserID) }
func (u user) WebAuthnName() string        { return u.Username }
func (u user) WebAuthnDisplayName() string { return u.Username }

func (u user) WebAuthnCredentials() []webauthn.Credential {
	credentials := make([]webauthn.Credential, len(u.Credentials))
	for i, c := range u.Credentials {
		credentials[i] = webauthn.Credential{ID: c.ID, PublicKey: c.PublicKey, Flags: webauthn.CredentialFlags{BackupEligible: c.BackupEligible}}
		for _, transport := range c.Transports {
			credentials[i].Transport = append(credentials[i].Transport, protocol.AuthenticatorTransport(transport))
		}
	}
	return credentials
}
