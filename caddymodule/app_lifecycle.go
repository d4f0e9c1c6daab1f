package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/internal/store"
)

// states keeps each store open from one configuration to the next, by its path.
var states = caddy.NewUsagePool()

type pooledState struct{ *engine.State }

func (s pooledState) Destruct() error { return s.Close() }

// reopenWait is the pause between tries at a database that was away at the start.
const reopenWait = time.Second

// lifeCycle holds the engine and the background jobs, which an app has only once it runs.
type lifeCycle struct {
	engine atomic.Pointer[engine.Engine]

	// failure is why there is no engine. Requests read it without waiting for the next try.
	failure atomic.Pointer[error]

	opening sync.Mutex
	state   *engine.State

	stopJobs context.CancelFunc
	jobs     sync.WaitGroup
	events   *eventQueues
}

// engine opens the store on first use. That may be a request, since Caddy can
// start its HTTP servers before this app.
func (a *App) engine() (*engine.Engine, error) {
	if e := a.life.engine.Load(); e != nil {
		return e, nil
	}
	if a.life.failure.Load() == nil {
		a.life.opening.Lock()
		if a.life.engine.Load() == nil && a.life.failure.Load() == nil {
			a.tryOpening(a.ctx)
		}
		a.life.opening.Unlock()
	}
	if e := a.life.engine.Load(); e != nil {
		return e, nil
	}
	return nil, *a.life.failure.Load()
}

// tryOpening sets the engine or the failure. The caller holds the lock.
func (a *App) tryOpening(ctx context.Context) {
	if e, err := a.open(ctx); err != nil {
		a.life.failure.Store(&err)
	} else {
		a.life.engine.Store(e)
	}
}

// open writes nothing until it has checked that the secret key fits the store.
func (a *App) open(ctx context.Context) (*engine.Engine, error) {
	if err := a.servers.CheckAmended(); err != nil {
		return nil, err
	}
	config := a.config
	wrapped, err := engine.InspectStore(ctx, a.storePath)
	if err == nil && config.SecretKey == "" {
		config.SecretKey, err = a.loadKey()
	}
	switch {
	case err != nil:
		return nil, err
	case wrapped == nil: // a new store takes any key
	case config.SecretKey == "":
		return nil, fmt.Errorf("the store %s needs the secret key that it was made with or last changed to; "+
			"set secret_key to it, or restore %s in Caddy's storage", a.storePath, storedKeyName)
	default:
		if _, _, err := config.SecretKeys().Unwrap(wrapped); err != nil {
			return nil, err
		}
	}

	if a.life.state == nil {
		value, _, err := states.LoadOrNew(a.storePath, func() (caddy.Destructor, error) {
			state, err := engine.OpenState(ctx, a.storePath)
			return pooledState{state}, err
		})
		if err != nil {
			return nil, err
		}
		a.life.state = value.(pooledState).State
	}
	if config.SecretKey == "" {
		config.SecretKey, err = a.makeKey()
		if err != nil {
			return nil, err
		}
	}
	return engine.New(ctx, a.life.state, config)
}

// Start implements [caddy.App].
func (a *App) Start() error {
	// Nothing has checked this yet if no site holds a handler of ours.
	if err := a.servers.CheckLoginSite(); err != nil {
		return err
	}
	e, err := a.engine()
	if err == nil {
		err = a.offerSetup(a.ctx, e)
	}
	if err != nil && (!errors.Is(err, store.ErrUnreachable) || a.replacesAnotherStore()) {
		return err
	}
	a.warnOfRules()
	a.life.events.start()
	var ctx context.Context
	ctx, a.life.stopJobs = context.WithCancel(a.ctx)
	a.life.jobs.Go(func() {
		if err != nil {
			e = a.awaitStore(ctx, err)
		}
		if e != nil {
			e.RunJobs(ctx)
		}
	})
	return nil
}

// replacesAnotherStore reports whether this is a reload that leaves an open store for a
// different one. If that is out of reach, the configuration that works is better kept.
func (a *App) replacesAnotherStore() (another bool) {
	states.Range(func(path, _ any) bool {
		another = path != a.storePath
		return !another
	})
	return another
}

// awaitStore tries until the store opens, or returns nil once ctx ends.
func (a *App) awaitStore(ctx context.Context, err error) *engine.Engine {
	var e *engine.Engine
	for logged := ""; err != nil; {
		if err.Error() != logged && ctx.Err() == nil {
			logged = err.Error()
			a.logger.Error("protected sites answer 503 until the store opens", "error", logged)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(reopenWait):
		}
		a.life.opening.Lock()
		if a.life.engine.Load() == nil {
			a.tryOpening(ctx)
		}
		a.life.opening.Unlock()
		e, err = a.engine()
		if err == nil {
			err = a.offerSetup(ctx, e)
		}
	}
	a.logger.Info("the store is open")
	return e
}

func (a *App) offerSetup(ctx context.Context, e *engine.Engine) error {
	link, err := e.Admin.SetupLink(ctx)
	if link != "" {
		a.logger.Warn("open this link to create the first administrator", "link", link, "expires_in", admin.SetupLinkLife.String())
	}
	return err
}

// Stop implements [caddy.App].
func (a *App) Stop() error {
	if a.life.stopJobs != nil {
		a.life.stopJobs()
		a.life.events.drain()
	}
	a.life.jobs.Wait()
	return nil
}

// Cleanup releases the store. Requests that are under way keep working as long as the next
// configuration uses the same one.
func (a *App) Cleanup() error {
	a.life.opening.Lock()
	defer a.life.opening.Unlock()
	if a.life.engine.Load() == nil {
		a.life.failure.Store(new(errors.New("this configuration is no longer in use")))
	}
	if a.life.state == nil {
		return nil
	}
	a.life.state = nil
	_, err := states.Delete(a.storePath)
	return err
}

// loggerOf returns a module's logger.
func loggerOf(ctx caddy.Context) *slog.Logger {
	return slog.New(withoutRequest{ctx.Slogger().Handler()})
}

// withoutRequest hides the request from Caddy's handler, which would add a stack
// trace to each error and make an outage look like a crash.
type withoutRequest struct{ slog.Handler }

func (h withoutRequest) Handle(_ context.Context, record slog.Record) error {
	return h.Handler.Handle(context.Background(), record)
}

func (h withoutRequest) WithAttrs(attrs []slog.Attr) slog.Handler {
	return withoutRequest{h.Handler.WithAttrs(attrs)}
}

func (h withoutRequest) WithGroup(name string) slog.Handler {
	return withoutRequest{h.Handler.WithGroup(name)}
}
