package oauth

import (
	"crypto/sha256"
	"encoding/base64"
	"html/template"
	"net/http"
	"net/url"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// Pages draws what people see, the login page aside. The pages must refuse to be
// framed, and must not send "Referrer-Policy: no-referrer", under which their
// forms seem to come from another site.
type Pages interface {
	ShowConsent(w http.ResponseWriter, r *http.Request, page ConsentPage)
	ShowDevice(w http.ResponseWriter, r *http.Request, page DevicePage)
	ShowLogout(w http.ResponseWriter, r *http.Request, page LogoutPage)
	ShowMessage(w http.ResponseWriter, r *http.Request, message Message)
}

// ClientDisplay is what people are shown of a client. Its URLs are http or
// https, and may be empty.
type ClientDisplay struct {
	ID, Name, Description string

	Logo, HomePage, Policy, Terms, LaunchURL string

	// SelfRegistered means that the client chose all this itself.
	SelfRegistered bool
}

// Form is where a page posts, and the hidden fields that go along.
type Form struct {
	Action string
	Fields map[string]string
}

// ConsentPage asks whether a client may have what it asked for. Its form adds a
// field "decision", which is "accept" to agree.
type ConsentPage struct {
	Form
	Client ClientDisplay
	User   User

	// New is what the user has not allowed before, and Granted is the rest.
	New, Granted []Scope

	// Destination is the host, or the app's scheme, that gets the answer.
	Destination string

	// UserCode is set for a device, which must be showing the same code.
	UserCode string
}

// DevicePage asks for the code that a device shows, as the field "user_code".
type DevicePage struct {
	Form

	// Status is the HTTP status to answer with.
	Status int

	// UserCode fills the field, and Error says what was wrong with the last one.
	UserCode string
	Error    string
}

// LogoutPage asks whether the user wants to log out. Posting its form agrees.
type LogoutPage struct {
	Form

	// Either may be empty.
	ClientName, Username string
}

// Message tells the user something, under an HTTP status.
type Message struct {
	Status      int
	Title, Text string
}

const submitScript = "document.forms[0].submit()"

const plainMarkup = `
{{- define "head"}}<!doctype html><html lang="{{lang}}"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><title>{{.}}</title>{{end}}
{{- define "form"}}<form method="post" action="{{.Action}}">
{{range $name, $value := .Fields}}<input type="hidden" name="{{$name}}" value="{{$value}}">
{{end}}{{end}}
{{- define "scopes"}}<ul>{{range .}}<li>{{.Description}}</li>{{end}}</ul>{{end}}
{{- define "consent"}}{{template "head" (t "issuer.consent_title")}}<h1>{{t "consent.title" "Client" .Client.Name}}</h1>
<p>{{t "common.logged_in_as" "Username" .User.Username}}{{with .UserCode}} {{t "issuer.device_warning" "Code" .}}{{end}}
{{- with .Destination}} {{t "issuer.destination" "Host" .}}{{end}}</p>
{{with .New}}<h2>{{t "consent.asks"}}</h2>{{template "scopes" .}}{{end}}{{with .Granted}}<h2>{{t "issuer.allowed"}}</h2>{{template "scopes" .}}{{end}}
{{template "form" .}}<button name="decision" value="accept">{{t "consent.accept"}}</button> <button name="decision" value="cancel">{{t "common.cancel"}}</button></form>{{end}}
{{- define "device"}}{{template "head" (t "device.title")}}<h1>{{t "device.title"}}</h1>{{with .Error}}<p role="alert">{{.}}</p>{{end}}
{{template "form" .}}<label>{{t "common.code"}} <input name="user_code" value="{{.UserCode}}" required></label> <button>{{t "common.continue"}}</button></form>{{end}}
{{- define "logout"}}{{template "head" (t "logout.question")}}<h1>{{t "logout.question"}}</h1>{{template "form" .}}<button>{{t "logout.submit"}}</button></form>{{end}}
{{- define "message"}}{{template "head" .Title}}<h1>{{.Title}}</h1><p>{{.Text}}</p>{{end}}
{{- define "post"}}{{template "head" (t "issuer.returning")}}
{{template "form" .}}<noscript><button>{{t "issuer.continue"}}</button></noscript></form><script>` + submitScript + `</script>{{end}}`

var plainTemplates = func() *messages.Template {
	parsed, err := messages.NewTemplate("", (*messages.Localizer).Functions, func(t *template.Template) error {
		_, err := t.Parse(plainMarkup)
		return err
	})
	if err != nil {
		panic(err)
	}
	return parsed
}()

var plainPolicy = func() string {
	sum := sha256.Sum256([]byte(submitScript))
	return "default-src 'none'; script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'; base-uri 'none'; frame-ancestors 'none'"
}()

func showPlain[T any](w http.ResponseWriter, r *http.Request, status int, name string, data T) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", plainPolicy)
	w.Header().Set("X-Frame-Options", "DENY")
	w.Header().Set("Referrer-Policy", "strict-origin")
	w.WriteHeader(status)
	_ = plainTemplates.Execute(w, messages.From(r.Context()), name, data) // fails only if the user has gone
}

// postToClient is the response mode form_post.
func postToClient(w http.ResponseWriter, r *http.Request, redirectURI string, response url.Values) {
	form := Form{Action: redirectURI, Fields: map[string]string{}}
	for name := range response {
		form.Fields[name] = response.Get(name)
	}
	showPlain(w, r, http.StatusOK, "post", form)
}

// plainPages are the unstyled pages of an issuer that is given none.
type plainPages struct{}

func (plainPages) ShowConsent(w http.ResponseWriter, r *http.Request, page ConsentPage) {
	showPlain(w, r, http.StatusOK, "consent", page)
}

func (plainPages) ShowDevice(w http.ResponseWriter, r *http.Request, page DevicePage) {
	showPlain(w, r, page.Status, "device", page)
}

func (plainPages) ShowLogout(w http.ResponseWriter, r *http.Request, page LogoutPage) {
	showPlain(w, r, http.StatusOK, "logout", page)
}

func (plainPages) ShowMessage(w http.ResponseWriter, r *http.Request, message Message) {
	showPlain(w, r, message.Status, "message", message)
}
