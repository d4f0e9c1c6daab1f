package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// probeAfter is how long a connection may lie idle and still be trusted with a
// request that cannot be repeated. A busy backend thus never probes.
const probeAfter = time.Second

var errOutage = errors.New("no LDAP server could be used")

// replicas is a list of servers that hold the same entries.
type replicas struct {
	config  *Config
	service *serviceAccount
	servers []*server
	slots   [purposes]chan struct{}
}

func newReplicas(config *Config, service *serviceAccount, endpoints []endpoint) *replicas {
	r := &replicas{config: config, service: service}
	for _, e := range endpoints {
		r.servers = append(r.servers, &server{endpoint: e})
	}
	for use := range r.slots {
		r.slots[use] = make(chan struct{}, config.MaxConnections)
	}
	return r
}

// A task is work for one connection.
type task struct {
	use purpose

	// repeatable work moves to another connection when one fails under it.
	// Work that carries a user's password never is: the directory may have
	// counted the guess already.
	repeatable bool

	run func(*conn) error
}

func (r *replicas) search(ctx context.Context, request ldap.SearchRequest) (entries []*ldap.Entry, err error) {
	err = r.perform(ctx, task{use: asService, repeatable: true, run: func(c *conn) (err error) {
		entries, err = c.search(ctx, request)
		return err
	}})
	return entries, err
}

// once runs work at most once, on the first server that proves to be there.
func (r *replicas) once(ctx context.Context, use purpose, work func(*conn) error) error {
	return r.perform(ctx, task{use: use, run: work})
}

func (r *replicas) perform(ctx context.Context, work task) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case r.slots[work.use] <- struct{}{}:
		defer func() { <-r.slots[work.use] }()
	case <-ctx.Done():
		return fmt.Errorf("all %d connections to the directory stayed busy (%w); if it is healthy, raise max_connections",
			r.config.MaxConnections, ctx.Err())
	}

	var failures error
	for s := range r.inOrder() {
		settled, err := r.performOn(ctx, s, work)
		if settled {
			return err
		}
		if failures != nil {
			err = fmt.Errorf("%w; and %w", failures, err)
		}
		failures = err
		if ctx.Err() != nil {
			break
		}
	}
	return fmt.Errorf("%w: %w", errOutage, failures)
}

// inOrder yields every server, those that failed lately last.
func (r *replicas) inOrder() iter.Seq[*server] {
	return func(yield func(*server) bool) {
		var resting []*server
		for _, s := range r.servers {
			if !s.claim(r.config.Now()) {
				resting = append(resting, s)
			} else if !yield(s) {
				return
			}
		}
		for _, s := range resting {
			if !yield(s) {
				return
			}
		}
	}
}

// performOn tries an idle connection and then a new one. Unless the outcome is
// settled, the next server may be tried.
func (r *replicas) performOn(ctx context.Context, s *server, work task) (settled bool, err error) {
	if c := s.take(work.use, r.config.Now()); c != nil {
		if settled, err = r.performWith(ctx, s, c, work); settled || ctx.Err() != nil {
			return settled, err
		}
		s.dropIdle()
	}
	c, err := dial(ctx, s.endpoint, r.config.Timeout)
	if err == nil && work.use == asService {
		if err = r.service.bind(ctx, c); err != nil {
			c.close()
		}
	}
	if errors.Is(err, errServiceRefused) {
		return true, err
	}
	if err == nil {
		if settled, err = r.performWith(ctx, s, c, work); settled {
			return true, err
		}
	}
	return false, r.failed(ctx, s, err)
}

func (r *replicas) performWith(ctx context.Context, s *server, c *conn, work task) (settled bool, err error) {
	defer func() { s.release(work.use, c, r.config.Now()) }()
	if !work.repeatable && r.config.Now().Sub(c.idleSince) > probeAfter {
		if err := c.probe(ctx); err != nil {
			return false, err
		}
	}
	if work.use == asUser {
		delegate.Note(ctx, "server", s.String())
	}
	err = work.run(c)
	switch {
	case c.fault == nil || err == nil:
		if s.setHealthy(true, r.config.Now()) {
			r.config.Logger.Info("LDAP server answers again", "server", s.String())
		}
		return true, err
	case work.repeatable:
		return false, err
	}
	return true, r.failed(ctx, s, err)
}

// failed moves the server to the back of the list and explains the error.
func (r *replicas) failed(ctx context.Context, s *server, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("%s: %w", s, err) // the caller left, which says nothing of the server
	}
	err = withFix(fmt.Errorf("%s: %w", s, err), connectionFix(s.endpoint, err))
	s.dropIdle()
	if s.setHealthy(false, r.config.Now()) {
		r.config.Logger.Warn("LDAP server failed", "server", s.String(), "error", err.Error())
	}
	return err
}

func (r *replicas) close() {
	for _, s := range r.servers {
		s.close()
	}
}
