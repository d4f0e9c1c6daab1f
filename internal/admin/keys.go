package admin

import (
	"context"

	"github.com/gatehouse-auth/gatehouse/internal/audit"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const keysRotated audit.Kind = "keys_rotated"

// Keys lists the issuer's keys.
func (ia *IssuerActions) Keys(ctx context.Context) ([]oauth.KeyStatus, error) {
	return ia.Issuer.Keys(ctx)
}

// RotateKeys changes the issuer's keys, and lists them.
func (ia *IssuerActions) RotateKeys(ctx context.Context, actor string, how oauth.Rotation) ([]oauth.KeyStatus, error) {
	if how != oauth.RotatePlanned && how != oauth.RotateNow && how != oauth.RotateEmergency {
		return nil, invalid("The rotation must be planned, now or emergency.")
	}
	if err := ia.done(ctx, actor, keysRotated, "", string(how), ia.Issuer.RotateKeys(ctx, how)); err != nil {
		return nil, err
	}
	return ia.Keys(ctx)
}
