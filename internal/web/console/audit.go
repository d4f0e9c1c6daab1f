package console

import (
	"errors"
	"mime"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

// errCutShort marks a failure after a download has begun.
var errCutShort = errors.New("the export was cut short")

type eventList struct {
	Query   admin.EventQuery
	Events  []admin.Event
	Pager   pager
	Kinds   []audit.Kind
	Reasons []delegate.Reason
}

var auditPage = newPage[eventList]("audit.html")

func (x *exchange) eventQuery() admin.EventQuery {
	get := x.query.Get
	return admin.EventQuery{
		User: get("user"), Application: get("application"), Address: get("address"), Kind: get("event"), Reason: get("reason"),
		Actor: get("actor"), Since: get("since"), Until: get("until"), Paging: x.paging(),
	}
}

func showAudit(x *exchange) error {
	found, err := x.op.Events(x.ctx, x.eventQuery())
	list := eventList{x.eventQuery(), found.Items, x.pager(found.Next), audit.Kinds(), admin.Reasons()}
	if err != nil {
		return auditPage.retry(x, list, err)
	}
	return auditPage.show(x, list)
}

func submitExport(x *exchange) error {
	export, err := x.op.ExportEvents(x.ctx, x.eventQuery(), admin.Format(x.field("format")))
	if err != nil {
		return err
	}
	header := x.W.Header()
	header.Set("Content-Type", export.ContentType)
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": export.Filename}))
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	if err := export.Write(x.W); err != nil {
		return errors.Join(errCutShort, err)
	}
	return nil
}
