package osbackend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/subprocess"
)

// ending is how a program ended by itself.
type ending struct {
	stdout, stderr string
	status         int
}

func (b *Backend) run(ctx context.Context, stdin io.Reader, path string, args ...string) (ending, error) {
	ctx, cancel := context.WithTimeout(ctx, b.config.Timeout)
	defer cancel()
	select {
	case b.turns <- struct{}{}:
		defer func() { <-b.turns }()
	case <-ctx.Done():
		return ending{}, fmt.Errorf("no turn came to run %s (%w); if the host is healthy, raise max_concurrent", path, ctx.Err())
	}
	// PAM's verdict comes as text, which must not be translated.
	env := append(slices.Clip(b.config.Env), "LC_ALL=C")
	output, err := subprocess.Program{Path: path, Args: args, Env: env}.Run(ctx, stdin)
	end := ending{stdout: string(output.Stdout), stderr: string(output.Stderr)}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		end.status = exit.ExitCode()
	} else if err != nil {
		return ending{}, fmt.Errorf("%s: %w", path, err)
	}
	return end, nil
}
