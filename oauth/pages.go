package oauth

import (
	"crypto/sha256"
	"encoding/base64"
	"html/template"
	"net/http"
	"net/url"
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

// LogoutPage asks whether the visitor wants to log out. Posting its form agrees.
type LogoutPage struct {
	Form

	// Either may be empty.
	ClientName, Username string
}

// Message tells the visitor something, under an HTTP status.
type Message struct {
	Status      int
	Title, Text string
}

const submitScript = "document.forms[0].submit()"

var plainTemplates = template.Must(template.New("").Parse(`
{{- define "head"}}<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><title>{{.}}</title>{{end}}
{{- define "form"}}<form method="post" action="{{.Action}}">
{{range $name, $value := .Fields}}<input type="hidden" name="{{$name}}" value="{{$value}}">
{{end}}{{end}}
{{- define "scopes"}}<ul>{{range .}}<li>{{.Description}}</li>{{end}}</ul>{{end}}
{{- define "consent"}}{{template "head" "Allow access?"}}<h1>Allow {{.Client.Name}}?</h1>
<p>You are logged in as {{.User.Username}}.{{with .UserCode}} Accept only if your own device shows {{.}}.{{end}}
{{- with .Destination}} The answer goes to {{.}}.{{end}}</p>
{{with .New}}<h2>It asks to</h2>{{template "scopes" .}}{{end}}{{with .Granted}}<h2>Already allowed</h2>{{template "scopes" .}}{{end}}
{{template "form" .}}<button name="decision" value="accept">Accept</button> <button name="decision" value="cancel">Cancel</button></form>{{end}}
{{- define "device"}}{{template "head" "Connect a device"}}<h1>Connect a device</h1>{{with .Error}}<p role="alert">{{.}}</p>{{end}}
{{template "form" .}}<label>Code <input name="user_code" value="{{.UserCode}}" required></label> <button>Continue</button></form>{{end}}
{{- define "logout"}}{{template "head" "Log out?"}}<h1>Log out?</h1>{{template "form" .}}<button>Log out</button></form>{{end}}
{{- define "message"}}{{template "head" .Title}}<h1>{{.Title}}</h1><p>{{.Text}}</p>{{end}}
{{- define "post"}}{{template "head" "Returning to the application"}}
{{template "form" .}}<noscript><button>Continue to the application</button></noscript></form><script>` + submitScript + `</script>{{end}}`))

var plainPolicy = func() string {
	sum := sha256.Sum256([]byte(submitScript))
	return "default-src 'none'; script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'; base-uri 'none'; frame-ancestors 'none'"
}()

func showPlain[T any](w http.ResponseWriter, status int, name string, data T) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", plainPolicy)
	w.Header().Set("X-Frame-Options", "DENY")
	w.Header().Set("Referrer-Policy", "strict-origin")
	w.WriteHeader(status)
	_ = plainTemplates.ExecuteTemplate(w, name, data) // fails only if the visitor has gone
}

// postToClient is the response mode form_post.
func postToClient(w http.ResponseWriter, redirectURI string, response url.Values) {
	form := Form{Action: redirectURI, Fields: map[string]string{}}
	for name := range response {
		form.Fields[name] = response.Get(name)
	}
	showPlain(w, http.StatusOK, "post", form)
}

// plainPages are the unstyled pages of an issuer that is given none.
type plainPages struct{}

func (plainPages) ShowConsent(w http.ResponseWriter, _ *http.Request, page ConsentPage) {
	showPlain(w, http.StatusOK, "consent", page)
}

func (plainPages) ShowDevice(w http.ResponseWriter, _ *http.Request, page DevicePage) {
	showPlain(w, page.Status, "device", page)
}

func (plainPages) ShowLogout(w http.ResponseWriter, _ *http.Request, page LogoutPage) {
	showPlain(w, http.StatusOK, "logout", page)
}

func (plainPages) ShowMessage(w http.ResponseWriter, _ *http.Request, message Message) {
	showPlain(w, message.Status, "message", message)
}
