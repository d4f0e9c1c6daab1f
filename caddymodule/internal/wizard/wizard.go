// Package wizard leads an operator from a directory's address to a working
// Caddyfile. Start at [Wizard.Run].
package wizard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

// passwordVariable holds the service account's password, unless a file does.
const passwordVariable = "LDAP_PASSWORD"

// maxRefusals is below the number of wrong passwords after which directories lock an
// account.
const maxRefusals = 3

// Answers are what an operator has said, by flags or at the prompts.
type Answers struct {
	Directory     []string
	StartTLS      bool
	CAFile        string
	TLSServerName string
	BindDN        string
	PasswordFile  string
	BaseDN        string
	SampleUser    string

	Site, Upstream   string
	LoginSite, Admin string
	SecondFactor     string
	LocalCerts       bool

	Output string
	Force  bool
}

// A Prompter asks the operator.
type Prompter interface {
	Interactive() bool

	// Line is called only if there is someone to answer.
	Line(prompt string) (string, error)

	// Password may also read one that was piped in.
	Password(prompt string) (string, error)
}

// Wizard is one run of the set-up.
type Wizard struct {
	Answers
	Prompter Prompter
	Out      io.Writer

	// Program is the name under which the operator runs Caddy.
	Program string

	// Adapt returns what is wrong with a Caddyfile.
	Adapt func(caddyfile []byte) error

	Now func() time.Time

	password string
}

// Run asks for what is missing, tries the directory, and writes the file. It
// writes nothing unless the directory worked.
func (w *Wizard) Run(ctx context.Context) error {
	// Someone who gave the application by flags wants no further questions on it.
	guided := w.Site == "" && w.Prompter.Interactive()
	if err := w.checkGiven(); err != nil {
		return err
	}
	if err := w.claimOutput(); err != nil {
		return err
	}
	if err := w.ask(directoryQuestion, bindDNQuestion); err != nil {
		return err
	}
	if err := w.readPassword(); err != nil {
		return err
	}
	survey, err := w.probe(ctx)
	if err != nil {
		return err
	}
	w.report(survey)
	if err := w.askApplication(guided); err != nil {
		return err
	}
	caddyfile := w.caddyfile(defaultLimits.Within(survey.Server.Lockout).Options(defaultLimits))
	if err := w.Adapt(caddyfile); err != nil {
		return fmt.Errorf("these answers make no valid Caddyfile: %w", err)
	}
	if err := w.write(caddyfile); err != nil {
		return err
	}
	w.explainNextSteps(survey)
	return nil
}

func (w *Wizard) askApplication(guided bool) error {
	err := w.ask(siteQuestion, upstreamQuestion)
	if err == nil && guided {
		err = w.ask(secondFactorQuestion, loginSiteQuestion)
	}
	if err == nil && guided && w.LoginSite != "" {
		err = w.ask(adminQuestion)
	}
	return err
}

func (w *Wizard) readPassword() (err error) {
	switch {
	case w.PasswordFile != "":
		var content []byte
		content, err = os.ReadFile(w.PasswordFile)
		w.password = textfile.Line(content)
		if !utf8.ValidString(w.password) {
			err = fmt.Errorf("%s is not UTF-8 text; save it as UTF-8", w.PasswordFile)
		}
	case os.Getenv(passwordVariable) != "":
		w.password = strings.TrimRight(os.Getenv(passwordVariable), "\r\n")
		fmt.Fprintf(w.Out, "Using the password in %s.\n", passwordVariable)
	default:
		err = w.askPassword()
	}
	if err == nil && (w.password == "" || strings.ContainsAny(w.password, "\r\n")) {
		err = fmt.Errorf("the service account needs a password of one line; give it on standard input, in %s, or with --password-file", passwordVariable)
	}
	return err
}

func (w *Wizard) askPassword() (err error) {
	for {
		w.password, err = w.Prompter.Password("Its password: ")
		if err != nil || w.password != "" || !w.Prompter.Interactive() {
			return err
		}
	}
}

// probe tries the directory until it works, or there is no more to ask.
func (w *Wizard) probe(ctx context.Context) (ldapbackend.Survey, error) {
	for refusals := 0; ; {
		survey, err := w.survey(ctx)
		if err != nil || survey.Server.Err == nil {
			return survey, err
		}
		if survey.Fault == ldapbackend.ServiceAccountRefused {
			refusals++
		}
		problem := w.diagnose(survey)
		if !w.Prompter.Interactive() || problem.remedy == nil || refusals == maxRefusals {
			return survey, fmt.Errorf("%s\n  Cause: %s\n  Fix:   %s\nNothing was written", problem.title, problem.cause, problem.fix+problem.flags)
		}
		fmt.Fprintf(w.Out, "\n%s\n  Cause: %s\n  Fix:   %s\n\n", problem.title, problem.cause, problem.fix)
		if err := problem.remedy(); err != nil {
			return survey, err
		}
	}
}

func (w *Wizard) survey(ctx context.Context) (survey ldapbackend.Survey, err error) {
	config := ldapbackend.Config{
		URLs: w.Directory, StartTLS: w.needsStartTLS(), TLSServerName: w.TLSServerName,
		BindDN: w.BindDN, BindPassword: w.password, BaseDN: w.BaseDN,
	}
	if w.CAFile != "" {
		config.CA, err = os.ReadFile(w.CAFile)
		if err != nil {
			return survey, err
		}
	}
	backend, err := ldapbackend.New(config)
	if err != nil {
		return survey, err
	}
	defer backend.Close()
	return backend.Survey(ctx, w.SampleUser), nil
}

// claimOutput checks that the file may be written, before the operator types any answers.
func (w *Wizard) claimOutput() error {
	for w.Output = cmp.Or(w.Output, "Caddyfile"); ; {
		info, err := os.Lstat(w.Output)
		switch {
		case errors.Is(err, os.ErrNotExist):
			if _, err := os.Stat(filepath.Dir(w.Output)); err != nil {
				return fmt.Errorf("%w; create the directory, or name another file with --output", err)
			}
			return nil
		case err != nil:
			return err
		case info.IsDir():
			w.Output = filepath.Join(w.Output, "Caddyfile")
			continue
		case w.Force:
			return nil
		case !w.Prompter.Interactive():
			return fmt.Errorf("%s exists; name another file with --output, or add --force to replace it", w.Output)
		}
		w.Force, err = w.confirm(w.Output + " exists. Replace it?")
		if err != nil || w.Force {
			return err
		}
		if err := w.askAgain(outputQuestion); err != nil {
			return err
		}
	}
}

func (w *Wizard) write(content []byte) error {
	mode := os.O_EXCL // it may have appeared since it was claimed
	if w.Force {
		mode = os.O_TRUNC
	}
	file, err := os.OpenFile(w.Output, os.O_WRONLY|os.O_CREATE|mode, 0o644) //nolint:gosec // It holds no secret, and Caddy may run as another user.
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Close())
}
