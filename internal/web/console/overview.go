package console

import (
	"cmp"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

type overview struct {
	admin.Overview
	Period admin.Period
	Chart  chart
}

var overviewPage = newPage[overview]("overview.html")

func showOverview(req *request) error {
	if !req.op.Grants().Has(admin.Administrator) {
		return req.Redirect(link(req.navigation()[0].Path))
	}
	period := admin.Period(cmp.Or(req.query.Get("period"), "day"))
	o, err := req.op.Overview(req.ctx, period)
	if err != nil {
		return err
	}
	return overviewPage.show(req, overview{o, period, newChart(o.Steps)})
}

var maintenancePage = newPage[admin.LoginsState]("maintenance.html")

func showMaintenance(req *request) error {
	if err := req.op.Require(req.ctx, admin.Administrator); err != nil {
		return err
	}
	state, err := req.op.Logins(req.ctx)
	if err != nil {
		return err
	}
	return maintenancePage.show(req, state)
}

func submitMaintenance(req *request) error {
	state := req.field("logins")
	if state != "on" && state != "off" {
		return showMaintenance(req)
	}
	if err := req.op.SetLoginsDisabled(req.ctx, state == "off"); err != nil {
		return err
	}
	return req.Redirect(link("/maintenance", "done", "logins-"+state))
}
