package portal

import (
	"html/template"
	"time"
)

// momentHTML shows a time in UTC, which the script turns into the visitor's own.
func momentHTML(t time.Time) template.HTML {
	t = t.UTC()
	return template.HTML(`<time datetime="` + t.Format(time.RFC3339) + `">` + t.Format("2 Jan 2006, 15:04 UTC") + `</time>`) //nolint:gosec // Only formatted times.
}
