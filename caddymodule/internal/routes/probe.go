package routes

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const probeName = "gatehouse_probe"

func init() { caddy.RegisterModule(new(probe)) }

// unsupportedCaddy is the error for a version of Caddy that behaves as described.
func unsupportedCaddy(behaviour string) error {
	return fmt.Errorf("this build's Caddy %s, so requests could get around protect; "+
		"build with the version of Caddy in Gatehouse's go.mod, or with a later Gatehouse", behaviour)
}

// CheckCaddy returns an error unless this version of Caddy runs the handlers that we add
// to its routes. It amends a small server of its own as [Servers] amends a real one, and
// hands it one request in memory.
func CheckCaddy(ctx caddy.Context) error { return checkCaddy(ctx, compileServer) }

// compileServer does to a server's routes what Caddy's HTTP app does.
func compileServer(ctx caddy.Context, server *caddyhttp.Server) (caddyhttp.Handler, error) {
	if err := server.Routes.ProvisionHandlers(ctx, nil); err != nil {
		return nil, err
	}
	return server.Routes.Compile(noHandler), nil
}

func checkCaddy(ctx caddy.Context, compile func(caddy.Context, *caddyhttp.Server) (caddyhttp.Handler, error)) error {
	run := &probeRun{server: probeServer()}
	ctx = ctx.WithValue(probeRunKey{}, run)
	handler, err := compile(ctx, run.server)
	if err != nil {
		return fmt.Errorf("trying how Caddy provisions routes: %w", err)
	}
	if !slices.Equal(run.provisioning, []int{0, 1}) {
		return unsupportedCaddy("does not provision a server's routes one after the other")
	}
	if err := cmp.Or(run.amend(ctx), run.serve(ctx, handler)); err != nil {
		return fmt.Errorf("trying how Caddy runs routes: %w", err)
	}
	switch ran := func(name string) bool { return slices.Contains(run.ran, name) }; {
	case !ran("entrance"):
		return unsupportedCaddy("drops a handler that is added to a route while it is provisioned")
	case !ran("fence") || !ran("filter"):
		return unsupportedCaddy("ignores changes to a subroute that has been provisioned")
	case !ran("named"):
		return unsupportedCaddy("ignores changes to a named route that has been provisioned")
	case !slices.Equal(run.ran, []string{"entrance", "site", "entrance", "fence", "filter", "block", "named"}):
		return unsupportedCaddy("runs added handlers in another order")
	}
	return nil
}

// probeServer has two routes. The second holds a block, which invokes a named route.
func probeServer() *caddyhttp.Server {
	route := func(name string, handler any) caddyhttp.Route {
		return caddyhttp.Route{HandlersRaw: []json.RawMessage{caddyconfig.JSONModuleObject(handler, "handler", name, nil)}}
	}
	block := caddyhttp.Subroute{Routes: caddyhttp.RouteList{route(probeName, probe{Name: "block"}), route("invoke", caddyhttp.Invoke{Name: probeName})}}
	return &caddyhttp.Server{
		Routes:      caddyhttp.RouteList{route(probeName, probe{Name: "site"}), route("subroute", block)},
		NamedRoutes: map[string]*caddyhttp.Route{probeName: {}},
	}
}

// A probeRun records what Caddy does with the probes of one check.
type probeRun struct {
	server *caddyhttp.Server
	// provisioning has, for each probe, the route that seemed to be provisioned at the time.
	provisioning []int
	// ran has the names of the probes that the request met.
	ran []string
}

type probeRunKey struct{}

func (run *probeRun) handlers(name string) []caddyhttp.MiddlewareHandler {
	return []caddyhttp.MiddlewareHandler{&probe{Name: name, run: run}}
}

// amend makes each kind of change that [Servers.Amend] makes to provisioned routes.
func (run *probeRun) amend(ctx caddy.Context) error {
	for _, handler := range run.server.Routes[1].Handlers {
		block, ok := handler.(*caddyhttp.Subroute)
		if !ok {
			continue
		}
		err := editHandlers(ctx, block.Routes, func(handler caddyhttp.MiddlewareHandler) []caddyhttp.MiddlewareHandler {
			if _, ok := handler.(*probe); ok {
				return append(run.handlers("filter"), handler)
			}
			return nil
		})
		fence := caddyhttp.Route{Handlers: run.handlers("fence")}
		if err := cmp.Or(err, fence.ProvisionHandlers(ctx, nil)); err != nil {
			return err
		}
		block.Routes = slices.Concat(caddyhttp.RouteList{fence}, block.Routes)
	}
	named := run.server.NamedRoutes[probeName]
	*named = caddyhttp.Route{Handlers: run.handlers("named")}
	return named.ProvisionHandlers(ctx, nil)
}

// serve needs no response writer, since no probe writes.
func (run *probeRun) serve(ctx context.Context, handler caddyhttp.Handler) error {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	if err != nil {
		return err
	}
	return handler.ServeHTTP(nil, caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, run.server))
}

// A probe is a handler that records when it is provisioned and when it runs.
type probe struct {
	Name string `json:"name"`
	run  *probeRun
}

func (*probe) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + probeName, New: func() caddy.Module { return new(probe) }}
}

// Provision adds a handler to the top of its site, as [Servers.AddEntrance] does.
func (p *probe) Provision(ctx caddy.Context) error {
	run, ok := ctx.Value(probeRunKey{}).(*probeRun)
	if !ok {
		return errInternalHandler
	}
	i := slices.IndexFunc(run.server.Routes, unprovisioned)
	p.run, run.provisioning = run, append(run.provisioning, i)
	if i >= 0 {
		run.server.Routes[i].Handlers = run.handlers("entrance")
	}
	return nil
}

func (p *probe) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	p.run.ran = append(p.run.ran, p.Name)
	return next.ServeHTTP(w, r)
}
