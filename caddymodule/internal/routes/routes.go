// Package routes analyses the routes of Caddy's HTTP servers, and amends them so that no
// request reaches an application without meeting the rules that are meant for it.
//
// It works in two phases. While Caddy provisions a site's handlers, [Servers.AddEntrance]
// puts an [Entrance] at the top of the site. Once a server is provisioned, [Servers.Amend]
// refuses a [Rule] that is in the wrong place, and adds three kinds of handler:
//
//   - A fence refuses a request that Caddy would route around a rule, although the
//     application could read it as one that the rule is for, such as /admin;x/page.
//   - An error-route check applies the rules that an error, or a handle_response, has skipped.
//   - An Authorization filter keeps a user's credentials from the application.
//
// Both phases depend on behaviour that Caddy does not promise, which [CheckCaddy] tests.
package routes

import (
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Servers holds what is known of the HTTP servers of one configuration. It changes only
// while that configuration is provisioned.
type Servers struct {
	// Sites receives the origins that the servers' routes name.
	Sites *site.Sites
	// StartURL and InsecureAllowHTTP are the app's options. HasOrigins says that it has
	// the option origins.
	StartURL          string
	InsecureAllowHTTP bool
	HasOrigins        bool
	// NewEntrance returns a handler for the top of a site, marked with [MarkEntrance].
	NewEntrance func() caddyhttp.MiddlewareHandler

	http        *caddyhttp.App // nil until the first of our handlers is provisioned
	unamended   map[*caddyhttp.Server]bool
	rules       []placedRule
	served      []servedSite
	byOrigin    map[site.Origin]*caddyhttp.Server
	loginSearch loginSearch
}

// A Marker lets this package tell our handlers from Caddy's. Each handler embeds one.
type Marker struct {
	rule        *Rule
	entrance    *Entrance
	forwardAuth bool
}

// MarkRule returns the marker of a protect handler.
func MarkRule(rule *Rule) Marker { return Marker{rule: rule} }

// MarkEntrance returns the marker of a gatehouse handler.
func MarkEntrance(entrance *Entrance) Marker { return Marker{entrance: entrance} }

// MarkForwardAuth returns the marker of a forward-auth handler.
func MarkForwardAuth() Marker { return Marker{forwardAuth: true} }

func (m Marker) ourMarker() Marker { return m }

// markerOf returns the zero Marker for a handler that is not ours.
func markerOf(handler caddyhttp.MiddlewareHandler) Marker {
	if ours, ok := handler.(interface{ ourMarker() Marker }); ok {
		return ours.ourMarker()
	}
	return Marker{}
}
