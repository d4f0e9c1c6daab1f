package console

import (
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

type issuerView struct {
	oauth.Description
	Keys []oauth.KeyStatus
}

var (
	issuerPage   = newPage[issuerView]("issuer.html")
	rotationPage = newPage[struct{}]("rotation.html")
)

func showIssuer(x *exchange) (err error) {
	var v issuerView
	if v.Description, err = x.op.Issuer(x.ctx); err != nil {
		return err
	}
	if v.Keys, err = x.op.Keys(x.ctx); err != nil {
		return err
	}
	return issuerPage.show(x, v)
}

func showKeyRotation(x *exchange) error {
	if err := x.op.BeginChange(x.ctx, admin.Administrator); err != nil {
		return err
	}
	return rotationPage.show(x, struct{}{})
}

func submitKeyRotation(x *exchange) error {
	if err := x.op.RotateKeys(x.ctx, oauth.Rotation(x.field("rotation"))); err != nil {
		return rotationPage.retry(x, struct{}{}, err)
	}
	return x.Redirect(link("/issuer", "done", "rotated"))
}
