package oauth

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// reporter tells of the outcome of a request: in the audit trail, the metrics and the
// log, and on a page for the user.
type reporter struct{ *settings }

func (rep *reporter) audit(r *http.Request, kind string, d *authorization, detail string) {
	if rep.config.Audit == nil {
		return
	}
	event := Event{Kind: kind, ClientID: d.client.ID, Address: rep.config.Address(r), Detail: detail}
	if d.grant != nil {
		event.Subject = d.grant.Subject
	}
	if d.user != nil {
		event.Username = d.user.Username
	}
	rep.config.Audit(r.Context(), event)
}

func (rep *reporter) observe(grantType string, err error) {
	if rep.config.Observe == nil {
		return
	}
	var code string
	if public, ok := errors.AsType[*refusal](err); ok {
		code = public.Code
	} else if err != nil {
		code = unavailable
	}
	rep.config.Observe(grantType, code)
}

// publicError logs an error and returns what may be told of it.
func (rep *reporter) publicError(r *http.Request, err error) *refusal {
	if public, ok := errors.AsType[*refusal](err); ok {
		// These are answers that a client waits for, not faults.
		if public.Code != authorizationPending && public.Code != loginRequired {
			rep.config.Logger.WarnContext(r.Context(), "request refused", "path", r.URL.Path, "error", public.Error())
		}
		return public
	}
	if r.Context().Err() == nil {
		rep.config.Logger.ErrorContext(r.Context(), "request failed", "path", r.URL.Path, "error", err.Error())
	}
	return refuse(unavailable, "try again shortly").withStatus(http.StatusServiceUnavailable)
}

// showError answers with a page. A description that is not in the catalogue is meant
// for the client's developer, and is shown in English.
func (rep *reporter) showError(w http.ResponseWriter, r *http.Request, err error) {
	public := rep.publicError(r, err)
	if public.Code == unavailable {
		rep.showMessage(w, r, public.status, messages.New("error.unavailable_title"), messages.New("error.unavailable"))
		return
	}
	text := strings.TrimSuffix(public.Description, ".") + "."
	if first, _, _ := strings.Cut(text, " "); !strings.ContainsAny(first, "_=") {
		text = strings.ToUpper(text[:1]) + text[1:]
	}
	rep.showMessage(w, r, public.status, messages.New("issuer.refused_title"), messages.Recognize(text))
}

func (rep *reporter) showMessage(w http.ResponseWriter, r *http.Request, status int, title, text messages.Message) {
	words := messages.From(r.Context())
	rep.config.Pages.ShowMessage(w, r, Message{Status: status, Title: words.Render(title), Text: words.Render(text)})
}
