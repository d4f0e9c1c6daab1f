package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/subprocess"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// Command describes a program that is started for each request, with no shell.
// On a time-out its process group is killed.
type Command struct {
	// Path is a file, or a name to look for on PATH.
	Path string
	Args []string

	// Env holds NAME=value pairs. Of this process's variables the program gets
	// only the basic ones, such as PATH and HOME.
	Env []string
}

// NewCommand returns the backend behind a program, which must exist.
func NewCommand(command Command, config Config) (*Backend, error) {
	p := &program{Args: slices.Clone(command.Args), Env: slices.Clone(command.Env)}
	b, err := newBackend(config, p)
	if err != nil {
		return nil, err
	}
	p.Path, err = subprocess.Find(command.Path)
	if err != nil {
		return nil, fmt.Errorf("%w; give the full path of a program that this user may run", err)
	}
	return b, nil
}

// Warnings implements [delegate.Warner]. It says why the system could not start the
// backend's program, if that is a script.
func (b *Backend) Warnings(context.Context, delegate.Backends) []string {
	p, ok := b.transport.(*program)
	if !ok {
		return nil
	}
	if err := subprocess.CheckScript(p.Path); err != nil {
		return []string{fmt.Sprintf("%s cannot be run: %v", p.Path, err)}
	}
	return nil
}

type program subprocess.Program

// exchange frames both messages alike: a line with the proof, and then the JSON,
// whose final line ending is not signed.
func (p *program) exchange(ctx context.Context, request signed) (answer, error) {
	delegate.Note(ctx, "program", p.Path)
	output, err := subprocess.Program(*p).Run(ctx, bytes.NewReader(fmt.Appendf(nil, "%s\n%s\n", request.proof, request.body)))
	// Without its NULs, a password in unmarked UTF-16 is recognised and withheld too.
	got := answer{signed: splitOutput(output.Stdout), diagnostic: strings.ReplaceAll(string(textfile.Decode(output.Stderr)), "\x00", "")}
	if err == nil {
		return got, nil
	}
	err = fmt.Errorf("%s: %w", p.Path, err)
	_, exited := errors.AsType[*exec.ExitError](err)
	if advice := subprocess.LineEndAdvice(p.Path); exited && advice != "" {
		err = fmt.Errorf("%w (%s)", err, advice)
	}
	if exited && len(output.Stdout) > 0 {
		got.badStatus = err.Error()
		return got, nil
	}
	return got, err
}

// splitOutput takes any line ending, and blank lines before the proof.
func splitOutput(output []byte) signed {
	output = bytes.TrimLeft(textfile.Decode(output), " \t\r\n")
	end := bytes.IndexAny(output, "\r\n")
	if end < 0 {
		return signed{proof: string(bytes.TrimSpace(output))}
	}
	body := bytes.TrimPrefix(bytes.TrimPrefix(output[end:], []byte("\r")), []byte("\n"))
	return signed{bytes.TrimRight(body, "\r\n"), string(bytes.TrimSpace(output[:end]))}
}

func (*program) close() {}
