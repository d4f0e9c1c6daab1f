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

func showOverview(x *exchange) error {
	if !x.op.Grants().Has(admin.Administrator) {
		return x.Redirect(link(x.navigation()[0].Path))
	}
	period := admin.Period(cmp.Or(x.query.Get("period"), "day"))
	o, err := x.op.Overview(x.ctx, period)
	if err != nil {
		return err
	}
	return overviewPage.show(x, overview{o, period, newChart(o.Steps)})
}

var maintenancePage = newPage[admin.LoginsState]("maintenance.html")

func showMaintenance(x *exchange) error {
	if err := x.op.Require(x.ctx, admin.Administrator); err != nil {
		return err
	}
	state, err := x.op.Logins(x.ctx)
	if err != nil {
		return err
	}
	return maintenancePage.show(x, state)
}

func submitMaintenance(x *exchange) error {
	state := x.field("logins")
	if state != "on" && state != "off" {
		return showMaintenance(x)
	}
	if err := x.op.SetLoginsDisabled(x.ctx, state == "off"); err != nil {
		return err
	}
	return x.Redirect(link("/maintenance", "done", "logins-"+state))
}
