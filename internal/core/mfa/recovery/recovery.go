// Package recovery is the second factor of a recovery code. The codes are not enrolled:
// they are issued when a user first enrols something else, and again on request.
package recovery

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/twofactor"
)

// Store keeps the hashes of recovery codes.
type Store interface {
	RecoveryCodes(ctx context.Context, accountID string) (Summary, error)

	// UseRecoveryCode deletes a code, and reports whether there was one.
	UseRecoveryCode(ctx context.Context, accountID string, hash []byte) (bool, error)
	ReplaceRecoveryCodes(ctx context.Context, accountID string, hashes [][]byte, issuedFor string) error
}

// Summary describes an account's codes.
type Summary struct {
	Left int

	// IssuedFor is the method that the user had proved when the codes were issued. A code
	// is as strong as that method.
	IssuedFor string

	// Owed is set if the user has enrolled, and no login has yet shown them codes.
	Owed bool
}

// Verifier implements [verifier.Verifier].
type Verifier struct{ Store Store }

// Load implements [verifier.Verifier]. It returns [Codes].
func (v Verifier) Load(ctx context.Context, user verifier.User) (verifier.Factors, error) {
	summary, err := v.Store.RecoveryCodes(ctx, user.AccountID)
	return Codes{summary, v.Store, user.AccountID}, err
}

// Issue replaces an account's codes, and returns the new ones.
func (v Verifier) Issue(ctx context.Context, accountID, issuedFor string) ([]string, error) {
	codes := twofactor.NewRecoveryCodes()
	var hashes [][]byte
	for _, code := range codes {
		hashes = append(hashes, twofactor.HashRecoveryCode(code))
	}
	return codes, v.Store.ReplaceRecoveryCodes(ctx, accountID, hashes, issuedFor)
}

// Codes are one user's recovery codes.
type Codes struct {
	Summary
	store     Store
	accountID string
}

// Describe implements [verifier.Factors].
func (c Codes) Describe() verifier.Description {
	return verifier.Description{Exists: c.Left > 0, Usable: c.Left > 0}
}

// Prompt implements [verifier.Factors].
func (Codes) Prompt(verifier.Step) (verifier.Prompt, error) { return verifier.Prompt{}, nil }

// Fits implements [verifier.Factors].
func (Codes) Fits(_ verifier.Step, answer verifier.Answer) verifier.Fit {
	if answer.Credential != "" || twofactor.HashRecoveryCode(answer.Code) == nil {
		return verifier.NoFit
	}
	return verifier.Fits
}

// Verify implements [verifier.Factors].
func (c Codes) Verify(ctx context.Context, _ verifier.Step, answer verifier.Answer) error {
	used, err := c.store.UseRecoveryCode(ctx, c.accountID, twofactor.HashRecoveryCode(answer.Code))
	if err == nil && !used {
		return verifier.Wrong("the recovery code is wrong or has been used")
	}
	return err
}

// Enrol implements [verifier.Factors].
func (Codes) Enrol(context.Context, verifier.Step, verifier.Answer) (verifier.Enrolment, error) {
	return verifier.Enrolment{}, verifier.Wrong("a recovery code cannot be enrolled")
}
