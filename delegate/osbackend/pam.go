package osbackend

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const (
	// maxPasswordBytes is what PAM reads before it cuts a reply short.
	maxPasswordBytes = 511

	// Without the flag, "nullok" lets any password open an account that has none.
	authenticate  = "authenticate(PAM_DISALLOW_NULL_AUTHTOK)"
	manageAccount = "acct_mgmt(PAM_DISALLOW_NULL_AUTHTOK)"

	// What pamtester prints.
	speaker       = "pamtester: "
	authenticated = speaker + "successfully authenticated\n"
	managed       = speaker + "account management done.\n"
)

// The texts are those of Linux-PAM's pam_strerror. Any other means "could not check".
var (
	authenticationRefusals = map[string]delegate.Reason{
		"Authentication failure": delegate.InvalidPassword,
		"Permission denied":      delegate.InvalidCredentials,
		"User not known to the underlying authentication module": delegate.InvalidCredentials,
		"Have exhausted maximum number of retries for service":   delegate.AccountLocked,
	}
	accountRefusals = map[string]delegate.Reason{
		"Authentication failure":                                 delegate.NotAuthorized,
		"Permission denied":                                      delegate.NotAuthorized,
		"User account has expired":                               delegate.AccountExpired,
		"Authentication token expired":                           delegate.AccountInactive,
		"User not known to the underlying authentication module": delegate.NotAuthorized,
	}
)

const mustChange = "Authentication token is no longer valid; new one required"

func (b *Backend) logIn(ctx context.Context, user account, attempt delegate.Attempt) error {
	// PAM would read a shorter password, and a second line as another answer.
	if attempt.Password == "" || len(attempt.Password) > maxPasswordBytes || strings.ContainsAny(attempt.Password, "\x00\r\n") {
		return delegate.Refuse(delegate.InvalidCredentials, "the password is empty, too long for PAM, or not one line")
	}
	answers, err := pipeHolding(attempt.Password + "\n")
	if err != nil {
		return err
	}
	defer answers.Close()
	var args []string
	if attempt.Address.IsValid() {
		args = []string{"-I", "rhost=" + attempt.Address.Unmap().WithZone("").String()}
	}
	end, err := b.run(ctx, answers, b.pamtester, append(args, "--", b.config.Service, user.name, authenticate, manageAccount)...)
	if err != nil {
		return err
	}
	if !strings.Contains(end.stdout, authenticated) {
		return b.verdict(end, "authentication", authenticationRefusals)
	}
	// pam_rootok and pam_permit say yes to anyone, and leave the password unread.
	if unread, err := io.ReadAll(answers); err != nil || len(unread) > 0 {
		return fmt.Errorf("the PAM service %s accepted %s without asking for a password; use one that checks it", b.config.Service, user.name)
	}
	if end.complaint() == mustChange {
		return &delegate.Refusal{
			Reason: delegate.AccountInactive, Detail: "the password is right, and must be changed on the host",
			Message: "Your password has expired. Change it where you usually do, and then log in again.",
		}
	}
	return b.accountVerdict(end)
}

// checkAccount overlooks an expired password, which ends no session.
func (b *Backend) checkAccount(ctx context.Context, user account) error {
	end, err := b.run(ctx, nil, b.pamtester, "--", b.config.Service, user.name, manageAccount)
	if err != nil || end.complaint() == mustChange {
		return err
	}
	return b.accountVerdict(end)
}

func (b *Backend) accountVerdict(end ending) error {
	if end.status == 0 && strings.Contains(end.stdout, managed) {
		return nil
	}
	return b.verdict(end, "account management", accountRefusals)
}

// verdict is never nil.
func (b *Backend) verdict(end ending, stage string, refusals map[string]delegate.Reason) error {
	complaint := end.complaint()
	if reason, ok := refusals[complaint]; ok {
		if reason == delegate.InvalidPassword && b.shadowIsClosed {
			complaint += "; if the password is right and is kept in /etc/shadow, give this process the group shadow"
		}
		return delegate.Refuse(reason, "PAM %s: %s", stage, complaint)
	}
	return fmt.Errorf("%s of the PAM service %s ended with status %d and %q; the system's log may say more, "+
		"and pam_unix needs to read /etc/shadow", stage, b.config.Service, end.status, complaint)
}

// complaint is pamtester's last word. The rest of the output is the modules' own.
func (e ending) complaint() string {
	at := strings.LastIndex(e.stderr, speaker)
	if e.status == 0 || at < 0 {
		return ""
	}
	line, _, _ := strings.Cut(e.stderr[at+len(speaker):], "\n")
	return line
}

// pipeHolding takes a text short enough that writing it cannot block.
func pipeHolding(text string) (*os.File, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer writer.Close()
	if _, err := writer.WriteString(text); err != nil {
		_ = reader.Close()
		return nil, err
	}
	return reader, nil
}
