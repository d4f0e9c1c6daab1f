package console

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

//go:embed templates
var templates embed.FS

//go:embed static/console.css
var styleSheet []byte

// A page is a template that takes data of type T.
type page[T any] struct {
	name     string
	template *template.Template
}

func newPage[T any](name string) page[T] {
	return page[T]{strings.TrimSuffix(name, ".html"), template.Must(template.New("layout.html").Funcs(portal.TemplateFunctions()).Funcs(template.FuncMap{
		"link": link, "ago": ago, "number": number, "length": admin.FormatLength, "words": words, "explain": admin.Explain, "label": label,
		"place": place, "join": strings.Join, "stamp": func(t time.Time) string { return t.UTC().Format(time.DateTime) },
	}).ParseFS(templates, "templates/layout.html", "templates/parts.html", "templates/"+name))}
}

// view is what every template is given.
type view[T any] struct {
	portal.Frame
	Style      string
	Navigation []section
	Operator   string
	Grants     []string
	Now        time.Time

	IsAdministrator bool
	FormToken       string
	Notice, Error   string

	PageName string
	Page     T
}

// section is a link in the navigation.
type section struct {
	Title, Path string
	Current     bool

	// Icon is the outline of a picture, 20 units square.
	Icon string

	grant  admin.Grants
	prefix string
}

var sections = []section{
	{Title: "Overview", grant: admin.Administrator, Icon: "M3 17V10M8 17V4M13 17V8M18 17V12"},
	{Title: "Users", Path: "/users", prefix: "/user", grant: admin.HelpDesk, Icon: "M10 3a3.2 3.2 0 1 0 .01 0M3.5 17.5c.5-3.5 3-5 6.5-5s6 1.5 6.5 5"},
	{Title: "Sessions", Path: "/sessions", prefix: "/sessions", grant: admin.Administrator, Icon: "M3 4h14v9H3zM7 17h6M10 13v4"},
	{Title: "Clients", Path: "/clients", prefix: "/client", grant: admin.ClientAdministrator, Icon: "M3 3h5v5H3zM12 3h5v5h-5zM3 12h5v5H3zM12 12h5v5h-5z"},
	{Title: "Issuer", Path: "/issuer", prefix: "/issuer", grant: admin.ClientAdministrator, Icon: "M6 7a3 3 0 1 0 .01 0M9 10h9M15 10v3M18 10v3"},
	{Title: "Audit", Path: "/audit", prefix: "/audit", grant: admin.Administrator, Icon: "M5 2.5h10v15H5zM8 7h4M8 10h4M8 13h2"},
	{Title: "Maintenance", Path: "/maintenance", prefix: "/maintenance", grant: admin.Administrator, Icon: "M10 2.5v7M6 5a6.5 6.5 0 1 0 8 0"},
}

func (req *request) navigation() (shown []section) {
	path := strings.TrimSuffix(strings.TrimPrefix(req.R.URL.Path, root), "/")
	for _, s := range sections {
		s.Current = path == s.Path || s.prefix != "" && strings.HasPrefix(path, s.prefix)
		if req.op.Grants().Has(s.grant) {
			shown = append(shown, s)
		}
	}
	return shown
}

// The query picks a notice by its key, so a link cannot put its own words on a page.
var notices = map[string]string{
	"again":        "Nothing was done, because you had to log in again first. You can do it now.",
	"added":        "The user has been added.",
	"saved":        "The changes have been saved.",
	"password":     "The password has been changed, and the user's sessions have ended.",
	"revoked":      "It has been ended.",
	"all-ended":    "Everyone's sessions and tokens were ended.",
	"client-added": "The client has been added.",
	"client-gone":  "The client has been deleted, with its tokens.",
	"keys":         "The client's keys have been replaced.",
	"fetched":      "The client's keys have been fetched again.",
	"rotated":      "The keys have been rotated.",
	"logins-off":   "Logins are disabled, except for administrators.",
	"logins-on":    "Logins are enabled.",
}

func notice(done string) string {
	for _, action := range userActions {
		if string(action.Name) == done {
			return action.done
		}
	}
	return notices[done]
}

func (pg page[T]) show(req *request, data T) error { return pg.render(req, http.StatusOK, "", data) }

// retry shows a form again if an error is the fault of what was typed into it.
func (pg page[T]) retry(req *request, data T, err error) error {
	if !admin.IsInvalid(err) {
		return err
	}
	return pg.render(req, http.StatusUnprocessableEntity, sentence(err), data)
}

func (pg page[T]) render(req *request, status int, problem string, data T) error {
	v := view[T]{
		Frame: req.Frame(), Style: req.style, Navigation: req.navigation(), Operator: req.op.Username(), Grants: req.op.Grants().Names(), Now: req.now,
		IsAdministrator: req.op.Grants().Has(admin.Administrator), FormToken: req.op.FormToken(), Error: problem, PageName: pg.name, Page: data,
	}
	if req.R.Method != http.MethodPost {
		v.Notice = notice(req.query.Get("done"))
	}
	var body bytes.Buffer
	if err := pg.template.Execute(&body, v); err != nil {
		return err
	}
	return req.SendPage(status, body.Bytes())
}

// question is a page that asks before a change, or only says something.
type question struct {
	Title, Subject string
	Text           []string

	// Button is empty if there is nothing to confirm.
	Button    string
	Dangerous bool
	Back      string

	// Shown comes back with the answer, which holds only for that value.
	Shown string
}

var questionPage = newPage[question]("question.html")

func (req *request) showProblem(status int, title, text string) error {
	return questionPage.render(req, status, text, question{Title: title})
}

// handover is a page that shows something once.
type handover struct {
	Title, Subject, Text string
	Values               [][2]string
	Back                 string
}

var handoverPage = newPage[handover]("handover.html")
