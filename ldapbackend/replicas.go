package ldapbackend

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// probeAfter is how long a connection may be idle before it is tested ahead of a request
// that cannot be repeated. A busy backend therefore never tests.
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

	// Work that is repeatable moves to another connection if its own fails. Work that
	// carries a user's password is never repeatable, since the directory may have counted
	// the guess already.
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

// once runs work at most once, on the first server that answers.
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
		switch {
		case errors.Is(err, errReadOnly):
			// Nothing was changed and no guess was counted, so the next server may be asked.
			err = fmt.Errorf("%s: %w", s, err)
		case settled:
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
			due := s.claim(r.config.Now())
			if !due {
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
		settled, err = r.performWith(ctx, s, c, work)
		if settled || ctx.Err() != nil {
			return settled, err
		}
		s.dropIdle()
	}
	c, err := dial(ctx, s.endpoint, r.config.Timeout)
	if err == nil && work.use == asService {
		err = r.service.bind(ctx, c)
		if err != nil {
			c.close()
		}
	}
	if errors.Is(err, errServiceRefused) {
		return true, err
	}
	if err == nil {
		settled, err = r.performWith(ctx, s, c, work)
		if settled {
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
		recovered := s.setHealthy(true, r.config.Now())
		if recovered {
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
	wasHealthy := s.setHealthy(false, r.config.Now())
	if wasHealthy {
		r.config.Logger.Warn("LDAP server failed", "server", s.String(), "error", err.Error())
	}
	return err
}

func (r *replicas) close() {
	for _, s := range r.servers {
		s.close()
	}
}

const (
	// retryAfter is how long a server that failed stays at the back of the list.
	retryAfter = 30 * time.Second

	// maxIdle is well under the 15 minutes after which Active Directory hangs up.
	maxIdle = 5 * time.Minute
)

// purpose separates the pools of connections, since a bind changes the account that a
// connection acts as.
type purpose int

const (
	asService purpose = iota // stays bound as the service account
	asUser                   // bound anew by each password check
	purposes
)

// server is one replica: its health and its idle connections.
type server struct {
	endpoint

	mu      sync.Mutex
	idle    [purposes][]*conn // oldest first
	retryAt time.Time         // zero while the server is healthy
	closed  bool
}

// take returns the connection that was used last, or nil.
func (s *server) take(use purpose, now time.Time) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle[use] = slices.DeleteFunc(s.idle[use], func(c *conn) bool {
		stale := c.client.IsClosing() || now.Sub(c.idleSince) > maxIdle
		if stale {
			c.close()
		}
		return stale
	})
	last := len(s.idle[use]) - 1
	if last < 0 {
		return nil
	}
	c := s.idle[use][last]
	s.idle[use] = slices.Delete(s.idle[use], last, last+1)
	return c
}

func (s *server) release(use purpose, c *conn, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || c.fault != nil {
		c.close()
		return
	}
	c.idleSince = now
	s.idle[use] = append(s.idle[use], c)
}

// dropIdle closes the idle connections. When one connection has died, the rest probably
// have too.
func (s *server) dropIdle() {
	s.mu.Lock()
	idle := s.idle
	s.idle = [purposes][]*conn{}
	s.mu.Unlock()
	for _, c := range slices.Concat(idle[:]...) {
		c.close()
	}
}

func (s *server) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.dropIdle()
}

// claim reports whether the server should be tried in its usual order. After a failure it
// returns true to only one caller in each pause, so that only that caller risks the wait.
func (s *server) claim(now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retryAt.IsZero() {
		return true
	}
	if now.Before(s.retryAt) {
		return false
	}
	s.retryAt = now.Add(retryAfter)
	return true
}

// setHealthy records the server's health, and reports whether that has changed.
func (s *server) setHealthy(healthy bool, now time.Time) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed = healthy != s.retryAt.IsZero()
	s.retryAt = time.Time{}
	if !healthy {
		s.retryAt = now.Add(retryAfter)
	}
	return changed
}

var errServiceRefused = errors.New("the directory refused the service account")

// servicePauses are the waits after a wrong service password. The last, which
// repeats, outlasts the 30 minutes for which Active Directory counts failures
// by default, so the count never passes three.
var servicePauses = []time.Duration{time.Minute, 5 * time.Minute, 35 * time.Minute}

// serviceAccount binds new connections. After a refusal it pauses, so that a wrong
// password does not lock the account.
type serviceAccount struct {
	config *Config

	// turn allows one bind at a time, so that a burst of logins costs only one wrong guess.
	// It also protects the fields below.
	turn    chan struct{}
	refusal error
	retryAt time.Time
	guesses int
}

func (a *serviceAccount) bind(ctx context.Context, c *conn) error {
	if a.config.BindDN == "" {
		return nil
	}
	// Test the server first, so that one which hangs does not hold the turn.
	if err := c.probe(ctx); err != nil {
		return err
	}
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if a.config.Now().Before(a.retryAt) {
		return a.refusal
	}

	_, err := c.bind(ctx, unknownMake, a.config.BindDN, a.config.BindPassword)
	refusal, refused := errors.AsType[*delegate.Refusal](err)
	if !refused {
		if err == nil {
			a.guesses = 0
		}
		return err
	}
	pause, fix := servicePauses[0], "put that account right in the directory"
	if refusal.Reason == delegate.InvalidPassword || refusal.Reason == delegate.UnknownUser {
		pause, fix = servicePauses[min(a.guesses, len(servicePauses)-1)], "check bind_dn and bind_password"
		a.guesses++
	}
	a.retryAt = a.config.Now().Add(pause)
	// The refusal becomes plain text, or callers would take it for a refusal of the user.
	a.refusal = fmt.Errorf("%w %s (%s); %s. To keep it from being locked out, it is next tried at %s or on a reload",
		errServiceRefused, a.config.BindDN, refusal.Detail, fix, a.retryAt.Format(time.RFC3339))
	a.config.Logger.Error("LDAP service account refused", "error", a.refusal.Error())
	return a.refusal
}
