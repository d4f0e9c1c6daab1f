package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	channel = "gatehouse"

	// heartbeatPeriod is how often a node makes sure that it hears the others.
	heartbeatPeriod = 500 * time.Millisecond

	// heartbeatWait is how long a heartbeat may take before it counts as lost.
	heartbeatWait = 3 * time.Second

	// A notification holds 8,000 bytes.
	idsPerNotification = 200
)

// Watcher keeps a cache of what a store holds. Only a shared store calls more than
// its first method.
type Watcher interface {
	// AccountChanged is told of each change to an account or its sessions, after
	// the commit. For this node's own, that is before it is acknowledged.
	AccountChanged(accountID string)

	// ExpectHeartbeats is called first. From then on the cache may be believed
	// only shortly after a heartbeat.
	ExpectHeartbeats()

	// Heartbeat says that every change from before that time has been reported.
	Heartbeat(at time.Time)

	// AllChanged says that changes may have been missed.
	AllChanged()
}

// peers are the other nodes, as heard through LISTEN and NOTIFY.
type peers struct {
	node        string
	servers     *cluster
	watcher     Watcher
	reconnected func()
	done        chan struct{}

	failure atomic.Pointer[error] // nil while heartbeats return
}

// announce tells the other nodes of changes when, and only if, the transaction commits.
func (p *peers) announce(t *tx) error {
	for some := range slices.Chunk(slices.Compact(slices.Sorted(slices.Values(t.changed))), idsPerNotification) {
		if err := t.run(`SELECT pg_notify($1, $2)`, channel, p.node+" "+strings.Join(some, " ")); err != nil {
			return err
		}
	}
	return nil
}

// NotificationFailure returns why this node does not hear of the changes that others
// make, or nil if it does. Meanwhile its cache is not used.
func (s *Store) NotificationFailure() error {
	if s.peers == nil {
		return nil
	}
	if failure := s.peers.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// follow tells the watcher of all changes until the store closes.
func (p *peers) follow(closing <-chan struct{}) {
	defer close(p.done)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-closing
		cancel()
	}()
	for ctx.Err() == nil {
		p.failure.Store(new(p.followOnce(ctx)))
		select {
		case <-ctx.Done():
		case <-time.After(heartbeatPeriod):
		}
	}
}

func (p *peers) followOnce(ctx context.Context) error {
	l, err := listen(ctx, p.servers, p.node, p.watcher.AccountChanged)
	if err != nil {
		return err
	}
	defer l.close()
	if p.failure.Load() != nil {
		p.reconnected()
	}
	p.watcher.AllChanged()
	for {
		sent := time.Now()
		if err := l.beat(ctx); err != nil {
			return err
		}
		p.watcher.Heartbeat(sent)
		p.failure.Store(nil)
		if _, err := l.hear(ctx, heartbeatPeriod); err != nil {
			return err
		}
	}
}

var errNoNotifications = errors.New("PostgreSQL's notifications do not arrive, so this node would miss logouts on the others; " +
	"behind PgBouncer or another pooler, set pool_mode to session")

// listener receives notifications on one connection, and sends itself heartbeats on
// another. A pooler in transaction mode would return a heartbeat to the connection that
// sent it, while it dropped every other notification.
type listener struct {
	receiver, sender *pgx.Conn
	node             string
	changed          func(accountID string)
}

func listen(ctx context.Context, servers *cluster, node string, changed func(accountID string)) (*listener, error) {
	receiver, err := servers.dial(ctx)
	if err != nil {
		return nil, err
	}
	l := &listener{receiver: receiver, node: node, changed: changed}
	l.sender, err = servers.dial(ctx)
	if err == nil {
		err = execUnprepared(ctx, receiver, "LISTEN "+channel)
	}
	if err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

// close does not wait, since the server may hang.
func (l *listener) close() {
	for _, conn := range []*pgx.Conn{l.receiver, l.sender} {
		if conn != nil {
			_ = conn.PgConn().Conn().Close()
		}
	}
}

// beat sends a notification to this node itself. They arrive in the order of their
// commits, so once it is back, so is every change from before it.
func (l *listener) beat(ctx context.Context) error {
	if err := execUnprepared(ctx, l.sender, "NOTIFY "+channel+", '"+l.node+"'"); err != nil { // the name is letters and digits
		return err
	}
	if back, err := l.hear(ctx, heartbeatWait); back || err != nil {
		return err
	}
	// A server that is only slow sends what it has for us before it answers this.
	if err := execUnprepared(ctx, l.receiver, "SELECT 1"); err != nil {
		return err
	}
	if back, err := l.hear(ctx, heartbeatPeriod); back || err != nil {
		return err
	}
	return errNoNotifications
}

// hear passes on changes until the time is up or this node's heartbeat comes back.
func (l *listener) hear(ctx context.Context, length time.Duration) (back bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	for {
		notification, err := l.receiver.WaitForNotification(ctx)
		switch {
		case errors.Is(err, context.DeadlineExceeded) && !l.receiver.IsClosed():
			return false, nil
		case err != nil:
			return false, fmt.Errorf("%w: %w", ErrUnreachable, err)
		case notification.Payload == l.node:
			return true, nil
		}
		// Changes from this node are passed on too, since a commit that timed out may still
		// complete.
		_, accountIDs, _ := strings.Cut(notification.Payload, " ")
		for id := range strings.FieldsSeq(accountIDs) {
			l.changed(id)
		}
	}
}

// execUnprepared works through any pooler. Its statements fail only if the server has gone.
func execUnprepared(ctx context.Context, conn *pgx.Conn, statement string) error {
	ctx, cancel := context.WithTimeout(ctx, postgresTimeout)
	defer cancel()
	if err := conn.PgConn().Exec(ctx, statement).Close(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	return nil
}
