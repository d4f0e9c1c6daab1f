// Package osbackend checks passwords against the accounts of a Linux host, and
// turns a user's groups into roles.
//
//	backend, err := osbackend.New(osbackend.Config{Service: "gatehouse"})
//
// PAM is a C library, so the program pamtester calls it for us, and getent and id
// read the accounts. For pam_unix to check other users' passwords, this process
// must be able to read /etc/shadow. It sets no limit on guesses; that is the
// caller's job.
package osbackend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/subprocess"
)

const (
	defaultMinUID        = 1000
	defaultTimeout       = 10 * time.Second
	defaultMaxConcurrent = 16
)

// Config describes how the host is asked. The zero value will do.
type Config struct {
	// Service is the name of a file in /etc/pam.d. Default: gatehouse.
	Service string

	// MinUID is the lowest user id that can log in. Default: 1000.
	MinUID int

	// InsecureAllowRoot lets root log in, which lets anyone on the network guess at its
	// password.
	InsecureAllowRoot bool

	// Pamtester is the path of that program. Default: from PATH.
	Pamtester string

	// Env holds NAME=value pairs for the programs, and so for PAM's modules.
	Env []string

	// Timeout limits each run of a program, including its wait for a free slot. Default:
	// 10s.
	Timeout time.Duration

	// MaxConcurrent limits the programs that run at once. Default: 16.
	MaxConcurrent int
}

var serviceName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,63}$`)

// Check returns the mistakes that show without looking at the host.
func (c Config) Check() error {
	switch {
	case c.Service != "" && !serviceName.MatchString(c.Service):
		return fmt.Errorf("%q is not the name of a PAM service; give only the name of its file in /etc/pam.d, such as gatehouse", c.Service)
	case c.MinUID < 0 || c.Timeout < 0 || c.MaxConcurrent < 0:
		return errors.New("min_uid, timeout and max_concurrent must be above zero")
	}
	return nil
}

// Backend is the host. It is safe for concurrent use.
type Backend struct {
	config                Config
	pamtester, getent, id string
	slots                 chan struct{}

	// shadowIsClosed is set if this process cannot read /etc/shadow, in which case pam_unix
	// reports a right password as wrong.
	shadowIsClosed bool
}

// New finds the programs, and runs none.
func New(config Config) (*Backend, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config.Service, config.Env = cmp.Or(config.Service, "gatehouse"), slices.Clone(config.Env)
	config.MinUID, config.Timeout = cmp.Or(config.MinUID, defaultMinUID), cmp.Or(config.Timeout, defaultTimeout)
	b := &Backend{config: config, slots: make(chan struct{}, cmp.Or(config.MaxConcurrent, defaultMaxConcurrent))}
	b.shadowIsClosed = isClosed("/etc/shadow")
	var err error
	b.pamtester, err = subprocess.Find(cmp.Or(config.Pamtester, "pamtester"))
	if err != nil {
		return nil, fmt.Errorf("%w; install the package pamtester", err)
	}
	b.getent, err = subprocess.Find("getent")
	if err == nil {
		b.id, err = subprocess.Find("id")
	}
	if err != nil {
		return nil, fmt.Errorf("%w; this backend needs a Linux host with getent and id", err)
	}
	return b, nil
}

func isClosed(path string) bool {
	file, err := os.Open(path) //nolint:gosec // Nothing is read.
	if err == nil {
		_ = file.Close()
	}
	return errors.Is(err, fs.ErrPermission)
}

// Authenticate is [Backend.Find] followed by the candidate's Verify.
func (b *Backend) Authenticate(ctx context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
	candidate, err := b.Find(ctx, attempt)
	if err != nil {
		return delegate.Properties{}, err
	}
	return candidate.Verify(ctx)
}

// Find reads the account. A system account counts as unknown. The candidate's
// Verify runs PAM's authentication and then its account management.
func (b *Backend) Find(ctx context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	user, err := b.account(ctx, attempt.Username)
	if err != nil {
		return delegate.Candidate{}, err
	}
	return delegate.Candidate{Key: user.id(), Verify: func(ctx context.Context) (delegate.Properties, error) {
		if err := b.logIn(ctx, user, attempt); err != nil {
			return delegate.Properties{}, err
		}
		return b.properties(ctx, user)
	}}, nil
}

// LookUp reads the account again, and runs PAM's account management.
func (b *Backend) LookUp(ctx context.Context, id string) (delegate.Properties, error) {
	_, name, _ := strings.Cut(id, ":")
	user, err := b.account(ctx, name)
	if err != nil {
		return delegate.Properties{}, err
	}
	if user.id() != id {
		return delegate.Properties{}, delegate.Refuse(delegate.UnknownUser, "the name now has another user id")
	}
	if err := b.checkAccount(ctx, user); err != nil {
		return delegate.Properties{}, err
	}
	return b.properties(ctx, user)
}

// Roles returns the groups of the account that has the user's name. PAM is not asked.
func (b *Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	own, err := b.account(ctx, user.Username)
	if err != nil {
		return nil, err
	}
	return b.groups(ctx, own)
}

var (
	_ delegate.Finder     = (*Backend)(nil)
	_ delegate.Looker     = (*Backend)(nil)
	_ delegate.RoleSource = (*Backend)(nil)
)
