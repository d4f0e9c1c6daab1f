// Package passkey is the second factor of a passkey or security key.
package passkey

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/twofactor/passkey"
)

// Verifier implements [verifier.Verifier].
type Verifier struct {
	party *passkey.Party // nil if passkeys cannot work here
}

// New returns the verifier for a login site. Without one that has a host name, no
// passkey can be used or enrolled.
func New(loginSite, name string) Verifier {
	if loginSite == "" {
		return Verifier{}
	}
	party, _ := passkey.NewParty(loginSite, name) // nil for an IP address
	return Verifier{party}
}

// Load implements [verifier.Verifier].
func (v Verifier) Load(_ context.Context, user verifier.User) (verifier.Factors, error) {
	keys := passkeys{Verifier: v, user: user, credentials: make([]passkey.Credential, len(user.Enrolled))}
	for i, enrolled := range user.Enrolled {
		if err := enrolled.Read(&keys.credentials[i]); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

type passkeys struct {
	Verifier
	user        verifier.User
	credentials []passkey.Credential // in the order of user.Enrolled
}

func (p passkeys) Describe() verifier.Description {
	exists := len(p.credentials) > 0
	return verifier.Description{
		Exists: exists, Usable: exists && p.party != nil, Enrollable: p.party != nil,
		WhyUnusable: verifier.Unusable("the user has only passkeys, which need a url with a host name"),
	}
}

func (p passkeys) ceremony(step verifier.Step) passkey.Ceremony {
	return passkey.Ceremony{UserID: p.user.AccountID, Username: step.Username, Credentials: p.credentials, Challenge: step.Challenge}
}

func (p passkeys) Prompt(step verifier.Step) (verifier.Prompt, error) {
	optionsFor := p.party.RequestOptions
	if step.Enrolling {
		optionsFor = p.party.CreationOptions
	}
	options, err := optionsFor(p.ceremony(step))
	return verifier.Prompt{Options: string(options)}, err
}

func (passkeys) Fits(_ verifier.Step, answer verifier.Answer) verifier.Fit {
	if answer.Credential == "" {
		return verifier.NoFit
	}
	return verifier.Fits
}

func (p passkeys) Verify(ctx context.Context, step verifier.Step, answer verifier.Answer) error {
	id, counter, err := p.party.Verify(p.ceremony(step), []byte(answer.Credential))
	if err != nil {
		return wrongIfRefused(err)
	}
	used := p.user.Enrolled[slices.IndexFunc(p.credentials, func(c passkey.Credential) bool { return bytes.Equal(c.ID, id) })]
	if counter == 0 && used.Counter == 0 {
		return nil // passkeys that sync between devices keep no counter
	}
	grown, err := used.Advance(ctx, int64(counter))
	if err == nil && !grown {
		return verifier.Wrong("the passkey's counter has not grown, so it may have been copied")
	}
	return err
}

func (p passkeys) Enrol(_ context.Context, step verifier.Step, answer verifier.Answer) (verifier.Enrolment, error) {
	credential, counter, err := p.party.Register(p.ceremony(step), []byte(answer.Credential))
	return verifier.Enrolment{Data: credential, Counter: int64(counter)}, wrongIfRefused(err)
}

func wrongIfRefused(err error) error {
	if errors.Is(err, passkey.ErrRefused) {
		return verifier.Wrong("%v", err)
	}
	return err
}
