package admin

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// IssuerActions carries out an operator's requests about clients and keys, and
// audits them.
type IssuerActions struct {
	Issuer *oauth.Issuer
	Audit  *audit.Log
}

// done audits a change to a client, or to the keys if there is no id, unless it failed.
func (ia *IssuerActions) done(ctx context.Context, actor string, kind audit.Kind, id, detail string, err error) error {
	if err != nil {
		return orNoClient(err, id)
	}
	event := audit.Event{Kind: kind, Detail: detail}
	if id != "" {
		event.Application = audit.ClientPrefix + id
	}
	ia.Audit.Record(ctx, madeBy(ctx, actor, event))
	return nil
}

// Describe returns the issuer's settings and endpoints.
func (ia *IssuerActions) Describe() oauth.Description { return ia.Issuer.Describe() }

// Keys lists the issuer's keys.
func (ia *IssuerActions) Keys(ctx context.Context) ([]oauth.KeyStatus, error) {
	return ia.Issuer.Keys(ctx)
}

// RotateKeys changes the issuer's keys, and lists them.
func (ia *IssuerActions) RotateKeys(ctx context.Context, actor string, how oauth.Rotation) ([]oauth.KeyStatus, error) {
	if how != oauth.RotatePlanned && how != oauth.RotateNow && how != oauth.RotateEmergency {
		return nil, invalid("The rotation must be planned, now or emergency.")
	}
	if err := ia.done(ctx, actor, audit.KeysRotated, "", string(how), ia.Issuer.RotateKeys(ctx, how)); err != nil {
		return nil, err
	}
	return ia.Keys(ctx)
}
