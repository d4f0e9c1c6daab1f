package adminapi

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// The paths that are about the issuer.
const (
	ClientsPath = "/gatehouse/clients"
	KeysPath    = "/gatehouse/keys"
	IssuerPath  = "/gatehouse/issuer"
)

// ClientRequest names a client.
type ClientRequest struct {
	ID string `json:"client_id"`
}

// ClientKeysRequest replaces a client's keys, or fetches them again.
type ClientKeysRequest struct {
	ClientRequest
	admin.ClientKeys
}

// RotationRequest rotates the issuer's keys.
type RotationRequest struct {
	Rotation oauth.Rotation `json:"rotation"`
}

// issuerRoutes are the part of the admin API that is about the issuer.
func issuerRoutes() []route {
	type actions = *admin.IssuerActions
	return []route{
		issuerGet(IssuerPath, func(ia actions, _ context.Context, _ struct{}) (oauth.Description, error) { return ia.Describe(), nil }),
		issuerGet(ClientsPath, func(ia actions, ctx context.Context, _ struct{}) ([]oauth.ClientStatus, error) {
			return ia.Clients(ctx)
		}),
		issuerGet(ClientsPath+"/show", func(ia actions, ctx context.Context, r ClientRequest) (oauth.ClientStatus, error) {
			return ia.Client(ctx, r.ID)
		}),
		issuerPost(ClientsPath+"/add", actions.AddClient),
		issuerPost(ClientsPath+"/edit", actions.UpdateClient),
		issuerPost(ClientsPath+"/rotate-secret", func(ia actions, ctx context.Context, actor string, r ClientRequest) (oauth.ClientStatus, error) {
			return ia.RotateSecret(ctx, actor, r.ID)
		}),
		issuerPost(ClientsPath+"/update-jwks", func(ia actions, ctx context.Context, actor string, r ClientKeysRequest) ([]string, error) {
			return ia.UpdateKeys(ctx, actor, r.ID, r.ClientKeys)
		}),
		issuerPost(ClientsPath+"/delete", func(ia actions, ctx context.Context, actor string, r ClientRequest) (ChangeResponse, error) {
			return ChangeResponse{}, ia.DeleteClient(ctx, actor, r.ID)
		}),
		issuerGet(KeysPath, func(ia actions, ctx context.Context, _ struct{}) ([]oauth.KeyStatus, error) { return ia.Keys(ctx) }),
		issuerPost(KeysPath+"/rotate", func(ia actions, ctx context.Context, actor string, r RotationRequest) ([]oauth.KeyStatus, error) {
			return ia.RotateKeys(ctx, actor, r.Rotation)
		}),
	}
}

func issuerGet[In, Out any](path string, serve func(*admin.IssuerActions, context.Context, In) (Out, error)) route {
	return getRoute(path, func(ac *admin.Actions, ctx context.Context, request In) (response Out, _ error) {
		if ac.Issuer == nil {
			return response, admin.ErrNoIssuer
		}
		return serve(ac.Issuer, ctx, request)
	})
}

func issuerPost[In, Out any](path string, serve func(*admin.IssuerActions, context.Context, string, In) (Out, error)) route {
	return postRoute(path, func(ac *admin.Actions, ctx context.Context, actor string, request In) (response Out, _ error) {
		if ac.Issuer == nil {
			return response, admin.ErrNoIssuer
		}
		return serve(ac.Issuer, ctx, actor, request)
	})
}
