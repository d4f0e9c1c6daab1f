package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
)

// states keeps each store open from one configuration to the next, by its path.
var states = caddy.NewUsagePool()

type pooledState struct{ *engine.State }

func (s pooledState) Destruct() error { return s.Close() }

// lifeCycle holds the engine and the background jobs, which an app has only once it runs.
type lifeCycle struct {
	engine atomic.Pointer[engine.Engine]

	mu         sync.Mutex
	failure    error
	holdsState bool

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
	a.life.mu.Lock()
	defer a.life.mu.Unlock()
	if a.life.engine.Load() == nil && a.life.failure == nil {
		e, err := a.open()
		a.life.failure = err
		if err == nil {
			a.life.engine.Store(e)
		}
	}
	if a.life.failure != nil {
		return nil, a.life.failure
	}
	return a.life.engine.Load(), nil
}

// open writes nothing until it has checked that the secret key fits the store.
func (a *App) open() (*engine.Engine, error) {
	if err := a.servers.CheckAmended(); err != nil {
		return nil, err
	}
	config := a.config
	wrapped, err := engine.InspectStore(a.ctx, a.storePath)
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

	value, _, err := states.LoadOrNew(a.storePath, func() (caddy.Destructor, error) {
		state, err := engine.OpenState(a.ctx, a.storePath)
		return pooledState{state}, err
	})
	if err != nil {
		return nil, err
	}
	a.life.holdsState = true
	if config.SecretKey == "" {
		config.SecretKey, err = a.makeKey()
		if err != nil {
			return nil, err
		}
	}
	return engine.New(a.ctx, value.(pooledState).State, config)
}

// Start implements [caddy.App].
func (a *App) Start() error {
	// Nothing has checked this yet if no site holds a handler of ours.
	if err := a.servers.CheckLoginSite(); err != nil {
		return err
	}
	e, err := a.engine()
	if err != nil {
		return err
	}
	a.warnOfRules()
	link, err := e.Admin.SetupLink(a.ctx)
	if err != nil {
		return err
	}
	if link != "" {
		a.logger.Warn("open this link to create the first administrator", "link", link, "expires_in", admin.SetupLinkLife.String())
	}

	a.life.events.start()
	var ctx context.Context
	ctx, a.life.stopJobs = context.WithCancel(a.ctx)
	a.life.jobs.Go(func() { e.RunJobs(ctx) })
	return nil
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
	a.life.mu.Lock()
	defer a.life.mu.Unlock()
	if a.life.engine.Load() == nil {
		a.life.failure = errors.New("this configuration is no longer in use")
	}
	if !a.life.holdsState {
		return nil
	}
	a.life.holdsState = false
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
