package console

import (
	"cmp"
	"fmt"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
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

// plotHeight is in pixels. Widths are percentages, so that the chart fills any
// screen and its text keeps its size.
const plotHeight = 180

// chart is a stacked bar for each step of time.
type chart struct {
	Bars  []bar
	Lines []gridLine
}

type bar struct {
	audit.Tally
	X, Width, Middle string

	// Name says which step it is. Label is set for the few that the axis names.
	Name, Label string
	Pieces      []piece
}

type piece struct {
	Class     string
	Y, Height int
}

type gridLine struct{ Y, Count int }

func newChart(steps []audit.Tally) (c chart) {
	highest := 0
	for _, step := range steps {
		highest = max(highest, step.Logins+step.Refused+step.Unavailable)
	}
	const bands = 4
	top := bands * roundUp((highest+bands-1)/bands)
	for i := range bands + 1 {
		c.Lines = append(c.Lines, gridLine{plotHeight - i*plotHeight/bands, i * top / bands})
	}
	percent := func(n float64) string { return fmt.Sprintf("%.2f%%", 100*n/float64(len(steps))) }
	for i, step := range steps {
		left := float64(i)
		b := bar{Tally: step, X: percent(left + .15), Width: percent(.7), Middle: percent(left + .5), Name: step.From.Format("2 Jan, 15:04")}
		switch length := step.Until.Sub(step.From); {
		case length == time.Hour && step.From.Hour()%6 == 0:
			b.Label = step.From.Format("15:04")
		case length == 6*time.Hour && step.From.Hour() == 0:
			b.Label = step.From.Format("Mon")
		case length == 24*time.Hour:
			b.Name = step.From.Format("2 Jan")
			if i%7 == 0 {
				b.Label = b.Name
			}
		}
		y := plotHeight
		for _, part := range []struct {
			class string
			count int
		}{{"logins", step.Logins}, {"refused", step.Refused}, {"unavailable", step.Unavailable}} {
			if part.count > 0 {
				height := max(2, part.count*plotHeight/top) // one failure among thousands still shows
				y -= height
				b.Pieces = append(b.Pieces, piece{part.class, y, height})
			}
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}

// roundUp returns the least number, of those that suit an axis, that is no less than n.
func roundUp(n int) int {
	for power := 1; ; power *= 10 {
		for _, digit := range []int{1, 2, 3, 5} {
			if digit*power >= n {
				return digit * power
			}
		}
	}
}
