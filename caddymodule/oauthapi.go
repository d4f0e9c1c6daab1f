package caddymodule

import (
	"context"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	clientsPath   = "/gatehouse/clients"
	keysPath      = "/gatehouse/keys"
	issuerAPIPath = "/gatehouse/issuer"
)

type clientRequest struct {
	ID string `json:"client_id"`
}

type clientKeysRequest struct {
	clientRequest
	admin.ClientKeys
}

type rotationRequest struct {
	Rotation oauth.Rotation `json:"rotation"`
}

// issuerRoutes are the part of the admin API that is about the issuer.
func issuerRoutes() []caddy.AdminRoute {
	type actions = *admin.IssuerActions
	return []caddy.AdminRoute{
		issuerGet(issuerAPIPath, func(ia actions, _ context.Context, _ struct{}) (oauth.Description, error) { return ia.Describe(), nil }),
		issuerGet(clientsPath, func(ia actions, ctx context.Context, _ struct{}) ([]oauth.ClientStatus, error) {
			return ia.Clients(ctx)
		}),
		issuerGet(clientsPath+"/show", func(ia actions, ctx context.Context, r clientRequest) (oauth.ClientStatus, error) {
			return ia.Client(ctx, r.ID)
		}),
		issuerPost(clientsPath+"/add", actions.AddClient),
		issuerPost(clientsPath+"/edit", actions.UpdateClient),
		issuerPost(clientsPath+"/rotate-secret", func(ia actions, ctx context.Context, actor string, r clientRequest) (oauth.ClientStatus, error) {
			return ia.RotateSecret(ctx, actor, r.ID)
		}),
		issuerPost(clientsPath+"/update-jwks", func(ia actions, ctx context.Context, actor string, r clientKeysRequest) ([]string, error) {
			return ia.UpdateKeys(ctx, actor, r.ID, r.ClientKeys)
		}),
		issuerPost(clientsPath+"/delete", func(ia actions, ctx context.Context, actor string, r clientRequest) (changeAnswer, error) {
			return changeAnswer{}, ia.DeleteClient(ctx, actor, r.ID)
		}),
		issuerGet(keysPath, func(ia actions, ctx context.Context, _ struct{}) ([]oauth.KeyStatus, error) { return ia.Keys(ctx) }),
		issuerPost(keysPath+"/rotate", func(ia actions, ctx context.Context, actor string, r rotationRequest) ([]oauth.KeyStatus, error) {
			return ia.RotateKeys(ctx, actor, r.Rotation)
		}),
	}
}

func issuerGet[In, Out any](path string, serve func(*admin.IssuerActions, context.Context, In) (Out, error)) caddy.AdminRoute {
	return getRoute(path, func(ac *admin.Actions, ctx context.Context, request In) (response Out, _ error) {
		if ac.Issuer == nil {
			return response, admin.ErrNoIssuer
		}
		return serve(ac.Issuer, ctx, request)
	})
}

func issuerPost[In, Out any](path string, serve func(*admin.IssuerActions, context.Context, string, In) (Out, error)) caddy.AdminRoute {
	return postRoute(path, func(ac *admin.Actions, ctx context.Context, actor string, request In) (response Out, _ error) {
		if ac.Issuer == nil {
			return response, admin.ErrNoIssuer
		}
		return serve(ac.Issuer, ctx, actor, request)
	})
}
