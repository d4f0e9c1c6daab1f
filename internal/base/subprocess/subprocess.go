// Package subprocess runs a program that is handed a secret: with no shell, little
// of our environment, and limits on its time and output. Start at [Program.Run].
package subprocess

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
)

// maxOutput is how many bytes a program may write to its standard output.
const maxOutput = 1 << 20

const (
	maxStderr = 4096

	// outputGrace is how long a program's output may stay open after it has ended.
	outputGrace = 5 * time.Second
)

// inherited are the variables that a program gets from us. The rest may hold
// our other secrets.
var inherited = []string{"PATH", "HOME", "LANG", "TZ", "TMPDIR", "SYSTEMROOT", "PATHEXT", "COMSPEC", "TEMP"}

// Program is something to run.
type Program struct {
	Path string
	Args []string
	Env  []string // as NAME=value
}

// Output is what a program wrote. Stderr is only the beginning.
type Output struct{ Stdout, Stderr []byte }

var errTooMuch = fmt.Errorf("it wrote more than %d bytes", maxOutput)

// Run waits for the program. The error is an [*exec.ExitError] only if it ended
// by itself; otherwise its process group is killed and there is no Stdout.
func (p Program) Run(ctx context.Context, stdin io.Reader) (Output, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stdout := &capped{limit: maxOutput, overflow: func() { cancel(errTooMuch) }}
	stderr := &capped{limit: maxStderr, overflow: func() {}}

	cmd := exec.CommandContext(ctx, p.Path, p.Args...) //nolint:gosec // The operator names the program.
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = stdin, stdout, stderr, outputGrace
	cmd.Env = []string{}
	for _, name := range inherited {
		if value, ok := os.LookupEnv(name); ok {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
	}
	cmd.Env = append(cmd.Env, p.Env...)
	isolate(cmd)
	if err := cmd.Start(); err != nil {
		return Output{}, whyNotStarted(p.Path, err)
	}
	// Unlike cmd.Cancel, this also acts when only the program's children are left.
	stop := context.AfterFunc(ctx, func() { kill(cmd.Process) })
	err := cmd.Wait()
	stop()
	switch {
	case ctx.Err() != nil:
		err = cause.Explain(context.Cause(ctx))
	case errors.Is(err, exec.ErrWaitDelay):
		err = errors.New("it left a process behind that keeps its output open")
	default:
		return Output{Stdout: stdout.data, Stderr: stderr.data}, err
	}
	kill(cmd.Process)
	return Output{Stderr: stderr.data}, err
}

// capped keeps the beginning of what is written to it.
type capped struct {
	data     []byte
	limit    int
	overflow func()
}

func (c *capped) Write(p []byte) (int, error) {
	room := c.limit - len(c.data)
	if len(p) > room {
		c.overflow()
	}
	c.data = append(c.data, p[:min(room, len(p))]...)
	return len(p), nil
}
