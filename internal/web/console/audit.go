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

func (req *request) eventQuery() admin.EventQuery {
	get := req.query.Get
	return admin.EventQuery{
		User: get("user"), Application: get("application"), Address: get("address"), Kind: get("event"), Reason: get("reason"),
		Actor: get("actor"), Since: get("since"), Until: get("until"), Paging: req.paging(),
	}
}

func showAudit(req *request) error {
	found, err := req.op.Events(req.ctx, req.eventQuery())
	list := eventList{req.eventQuery(), found.Items, req.pager(found.Next), audit.Kinds(), admin.Reasons()}
	if err != nil {
		return auditPage.retry(req, list, err)
	}
	return auditPage.show(req, list)
}

func submitExport(req *request) error {
	export, err := req.op.ExportEvents(req.ctx, req.eventQuery(), admin.Format(req.field("format")))
	if err != nil {
		return err
	}
	header := req.W.Header()
	header.Set("Content-Type", export.ContentType)
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": export.Filename}))
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	if err := export.Write(req.W); err != nil {
		return errors.Join(errCutShort, err)
	}
	return nil
}
