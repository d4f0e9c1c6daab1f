package caddymodule

import (
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// verdictWriter carries the answer to a proxy's question. A proxy takes any 2xx for
// a yes, and Caddy answers 200 to a request that no handler took, so this lets
// through no such status but the one from [ForwardAuth].
type verdictWriter struct {
	http.ResponseWriter
	entry   *entry
	written bool
}

// answerQuestion runs the rest of a site for a proxy's question.
func (e *Entrance) answerQuestion(w http.ResponseWriter, r *http.Request, entered *entry, next caddyhttp.Handler) {
	verdict := &verdictWriter{ResponseWriter: w, entry: entered}
	// The error is not passed on, since an error route might answer 200.
	if err := next.ServeHTTP(verdict, r); err != nil {
		e.app.logger.Warn("refused a forward-auth request", "error", err.Error())
	}
	if !verdict.written {
		http.Error(verdict, "Gatehouse: the request did not reach "+forwardAuthName+".", http.StatusForbidden)
	}
	// The access log reads these headers afterwards, and an assertion is a credential.
	// HTTP/3 reads them late too, so they must have been sent before they go.
	if identity := entered.decision.Identity; identity != nil && entered.approved && http.NewResponseController(w).Flush() == nil {
		identity.RemoveHeaders(w.Header())
	}
}

func (v *verdictWriter) WriteHeader(status int) {
	if v.written {
		return
	}
	v.written = true
	if status < http.StatusMultipleChoices && !v.entry.approved {
		status = http.StatusForbidden
	}
	header := v.Header()
	// Traefik would resolve a path against our address, not the visitor's.
	if location := header.Get("Location"); strings.HasPrefix(location, "/") {
		header.Set("Location", string(v.entry.request.Origin)+location)
	}
	// Before 1.23, nginx passes on only the first of these.
	if challenges := header.Values("WWW-Authenticate"); len(challenges) > 1 && v.entry.request.StatusOnly {
		header.Set("WWW-Authenticate", strings.Join(challenges, ", "))
	}
	v.ResponseWriter.WriteHeader(status)
}

func (v *verdictWriter) Write(body []byte) (int, error) {
	v.WriteHeader(http.StatusOK)
	return v.ResponseWriter.Write(body)
}
