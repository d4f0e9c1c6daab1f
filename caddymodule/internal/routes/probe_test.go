package routes

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func newContext(t *testing.T) caddy.Context {
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	return ctx
}

func TestThisCaddyRunsTheHandlersThatWeAdd(t *testing.T) {
	if err := CheckCaddy(newContext(t)); err != nil {
		t.Error(err)
	}
}

// compiledOnce stands in for a subroute that compiles its routes when it is provisioned.
type compiledOnce struct{ caddyhttp.Handler }

func (c compiledOnce) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	return c.Handler.ServeHTTP(w, r)
}

// compileWith provisions a server as Caddy does, and compiles it with some handlers replaced.
func compileWith(replace func(caddyhttp.MiddlewareHandler) caddyhttp.MiddlewareHandler) func(caddy.Context, *caddyhttp.Server) (caddyhttp.Handler, error) {
	return func(ctx caddy.Context, server *caddyhttp.Server) (caddyhttp.Handler, error) {
		if err := server.Routes.ProvisionHandlers(ctx, nil); err != nil {
			return nil, err
		}
		routes := make(caddyhttp.RouteList, len(server.Routes))
		for i, route := range server.Routes {
			for _, handler := range route.Handlers {
				if handler = replace(handler); handler != nil {
					routes[i].Handlers = append(routes[i].Handlers, handler)
				}
			}
		}
		err := routes.ProvisionHandlers(ctx, nil)
		return routes.Compile(noHandler), err
	}
}

func wantUnsupported(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "build with the version of Caddy") {
		t.Errorf("got %v, want %q and the fix", err, cause)
	}
}

func TestACaddyThatWouldNotRunOurHandlersIsRefused(t *testing.T) {
	for cause, compile := range map[string]func(caddy.Context, *caddyhttp.Server) (caddyhttp.Handler, error){
		"ignores changes to a subroute": compileWith(func(handler caddyhttp.MiddlewareHandler) caddyhttp.MiddlewareHandler {
			if block, ok := handler.(*caddyhttp.Subroute); ok {
				return compiledOnce{block.Routes.Compile(noHandler)}
			}
			return handler
		}),
		"drops a handler": compileWith(func(handler caddyhttp.MiddlewareHandler) caddyhttp.MiddlewareHandler {
			if p, ok := handler.(*probe); ok && p.Name == "entrance" {
				return nil
			}
			return handler
		}),
		"ignores changes to a named route": func(ctx caddy.Context, server *caddyhttp.Server) (caddyhttp.Handler, error) {
			earlier := &caddyhttp.Server{NamedRoutes: map[string]*caddyhttp.Route{probeName: new(*server.NamedRoutes[probeName])}}
			handler, err := compileServer(ctx, server)
			return caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
				return handler.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), caddyhttp.ServerCtxKey, earlier)))
			}), err
		},
		"in another order": func(ctx caddy.Context, server *caddyhttp.Server) (caddyhttp.Handler, error) {
			_, err := compileServer(ctx, server)
			return caddyhttp.RouteList{server.Routes[1], server.Routes[0]}.Compile(noHandler), err
		},
		"one after the other": func(ctx caddy.Context, server *caddyhttp.Server) (caddyhttp.Handler, error) {
			err := errors.Join(server.Routes[1].ProvisionHandlers(ctx, nil), server.Routes[0].ProvisionHandlers(ctx, nil))
			return server.Routes.Compile(noHandler), err
		},
	} {
		wantUnsupported(t, checkCaddy(newContext(t), compile), cause)
	}
}

func TestAServerThatIsProvisionedInAnotherOrderIsRefused(t *testing.T) {
	server := probeServer()
	servers := Servers{http: new(caddyhttp.App), unamended: map[*caddyhttp.Server]bool{server: true}}
	wantUnsupported(t, servers.CheckAmended(), "does not provision a named route")

	ctx := newContext(t)
	ctx = ctx.WithValue(caddyhttp.ServerCtxKey, server)
	wantUnsupported(t, servers.Amend(ctx), "named routes before its other routes")

	server.Errors = &caddyhttp.HTTPErrorConfig{Routes: caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{new(caddyhttp.StaticResponse)}}}}
	wantUnsupported(t, servers.AddEntrance(ctx), "error routes before its sites")
}
