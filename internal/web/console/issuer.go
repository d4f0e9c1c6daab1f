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

func showIssuer(req *request) (err error) {
	var v issuerView
	if v.Description, err = req.op.Issuer(req.ctx); err != nil {
		return err
	}
	if v.Keys, err = req.op.Keys(req.ctx); err != nil {
		return err
	}
	return issuerPage.show(req, v)
}

func showKeyRotation(req *request) error {
	if err := req.op.BeginChange(req.ctx, admin.Administrator); err != nil {
		return err
	}
	return rotationPage.show(req, struct{}{})
}

func submitKeyRotation(req *request) error {
	if err := req.op.RotateKeys(req.ctx, oauth.Rotation(req.field("rotation"))); err != nil {
		return rotationPage.retry(req, struct{}{}, err)
	}
	return req.Redirect(link("/issuer", "done", "rotated"))
}
