package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	channel = "gatehouse"

	// heartbeatPeriod is how often a node makes sure that it hears the others.
	heartbeatPeriod = 500 * time.Millisecond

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
	node    string
	config  *pgx.ConnConfig
	watcher Watcher
	done    chan struct{}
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

func (p *peers) listen(closing <-chan struct{}) {
	defer close(p.done)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-closing
		cancel()
	}()
	for ctx.Err() == nil {
		// The error is not logged, since requests already report a database that is down.
		// Until the next connection the cache is not used.
		_ = p.listenOnce(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(heartbeatPeriod):
		}
	}
}

func (p *peers) listenOnce(ctx context.Context) error {
	conn, err := pgx.ConnectConfig(ctx, p.config)
	if err != nil {
		return err
	}
	defer conn.PgConn().Conn().Close() // at once, even if the server hangs
	if err := p.within(ctx, func(ctx context.Context) error { _, err := conn.Exec(ctx, "LISTEN "+channel); return err }); err != nil {
		return err
	}
	p.watcher.AllChanged()
	for {
		if err := p.within(ctx, func(ctx context.Context) error { return p.beat(ctx, conn) }); err != nil {
			return err
		}
		if err := p.hearFor(ctx, conn, heartbeatPeriod); err != nil {
			return err
		}
	}
}

func (*peers) within(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, postgresTimeout)
	defer cancel()
	return do(ctx)
}

// beat sends a notification to this node itself. They arrive in the order of their
// commits, so once it is back, so is every change from before it.
func (p *peers) beat(ctx context.Context, conn *pgx.Conn) error {
	sent := time.Now()
	if _, err := conn.Exec(ctx, `SELECT pg_notify($1, $2)`, channel, p.node); err != nil {
		return err
	}
	for {
		if own, err := p.hear(ctx, conn); err != nil {
			return err
		} else if own {
			p.watcher.Heartbeat(sent)
			return nil
		}
	}
}

func (p *peers) hearFor(ctx context.Context, conn *pgx.Conn, length time.Duration) error {
	limited, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	for {
		if _, err := p.hear(limited, conn); errors.Is(err, context.DeadlineExceeded) && !conn.IsClosed() {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// hear passes on one notification, and reports whether it was this node's heartbeat.
func (p *peers) hear(ctx context.Context, conn *pgx.Conn) (bool, error) {
	notification, err := conn.WaitForNotification(ctx)
	if err != nil {
		return false, err
	}
	// Changes from this node are passed on too, since a commit that timed out may still
	// complete.
	_, accountIDs, _ := strings.Cut(notification.Payload, " ")
	for id := range strings.FieldsSeq(accountIDs) {
		p.watcher.AccountChanged(id)
	}
	return notification.Payload == p.node, nil
}
