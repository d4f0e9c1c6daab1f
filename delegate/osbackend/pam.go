package osbackend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/subprocess"
)

const (
	// maxPasswordBytes is what PAM reads before it cuts a reply short.
	maxPasswordBytes = 511

	// Without the flag, "nullok" lets any password open an account that has none.
	authenticate  = "authenticate(PAM_DISALLOW_NULL_AUTHTOK)"
	manageAccount = "acct_mgmt(PAM_DISALLOW_NULL_AUTHTOK)"

	// What pamtester prints.
	messagePrefix = "pamtester: "
	authenticated = messagePrefix + "successfully authenticated\n"
	managed       = messagePrefix + "account management done.\n"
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
		return b.stageError(end, "authentication", authenticationRefusals)
	}
	// pam_rootok and pam_permit say yes to anyone, and leave the password unread.
	if unread, err := io.ReadAll(answers); err != nil || len(unread) > 0 {
		return fmt.Errorf("the PAM service %s accepted %s without asking for a password; use one that checks it", b.config.Service, user.name)
	}
	if end.failure() == mustChange {
		return &delegate.Refusal{
			Reason: delegate.AccountInactive, Detail: "the password is right, and must be changed on the host",
			Message: messages.English("password.expired_elsewhere"),
		}
	}
	return b.accountError(end)
}

// checkAccount runs PAM's account management. It ignores an expired password, which must
// not end a session.
func (b *Backend) checkAccount(ctx context.Context, user account) error {
	end, err := b.run(ctx, nil, b.pamtester, "--", b.config.Service, user.name, manageAccount)
	if err != nil || end.failure() == mustChange {
		return err
	}
	return b.accountError(end)
}

func (b *Backend) accountError(end exitResult) error {
	if end.status == 0 && strings.Contains(end.stdout, managed) {
		return nil
	}
	return b.stageError(end, "account management", accountRefusals)
}

// stageError returns the refusal or the failure that ended a stage. It is never nil.
func (b *Backend) stageError(end exitResult, stage string, refusals map[string]delegate.Reason) error {
	failure := end.failure()
	if reason, ok := refusals[failure]; ok {
		if reason == delegate.InvalidPassword && b.shadowIsClosed {
			failure += "; if the password is right and is kept in /etc/shadow, give this process the group shadow"
		}
		return delegate.Refuse(reason, "PAM %s: %s", stage, failure)
	}
	return fmt.Errorf("%s of the PAM service %s ended with status %d and %q; the system's log may say more, "+
		"and pam_unix needs to read /etc/shadow", stage, b.config.Service, end.status, failure)
}

// failure returns pamtester's own error message, or "". The rest of the output comes from
// PAM's modules.
func (e exitResult) failure() string {
	at := strings.LastIndex(e.stderr, messagePrefix)
	if e.status == 0 || at < 0 {
		return ""
	}
	line, _, _ := strings.Cut(e.stderr[at+len(messagePrefix):], "\n")
	return line
}

// pipeHolding returns a pipe to read a text from. The text must be short enough that
// writing it cannot block.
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

// exitResult is the output and status of a program that exited by itself.
type exitResult struct {
	stdout, stderr string
	status         int
}

func (b *Backend) run(ctx context.Context, stdin io.Reader, path string, args ...string) (exitResult, error) {
	ctx, cancel := context.WithTimeout(ctx, b.config.Timeout)
	defer cancel()
	select {
	case b.slots <- struct{}{}:
		defer func() { <-b.slots }()
	case <-ctx.Done():
		return exitResult{}, cause.Reword(ctx.Err(), "no turn came in time to run %s; if the host is healthy, raise max_concurrent", path)
	}
	// PAM's verdict comes as text, which must not be translated.
	env := append(slices.Clip(b.config.Env), "LC_ALL=C")
	output, err := subprocess.Program{Path: path, Args: args, Env: env}.Run(ctx, stdin)
	end := exitResult{stdout: string(output.Stdout), stderr: string(output.Stderr)}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		end.status = exit.ExitCode()
	} else if err != nil {
		return exitResult{}, fmt.Errorf("%s: %w", path, err)
	}
	return end, nil
}
