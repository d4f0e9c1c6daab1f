package caddymodule

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

// loadSender takes an sms option the way Caddy does: through JSON, then Provision.
func loadSender(t *testing.T, option string) (sms.Sender, error) {
	t.Helper()
	d := caddyfile.NewTestDispenser(option)
	d.Next()
	d.Next()
	id := smsNamespace + "." + d.Val()
	module, err := caddyfile.UnmarshalModule(d, id)
	if err != nil {
		return nil, err
	}
	config, err := json.Marshal(module)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	loaded, err := ctx.LoadModuleByID(id, config)
	if err != nil {
		return nil, err
	}
	return loaded.(sms.Sender), nil
}

func sendWith(t *testing.T, option, text string) error {
	t.Helper()
	sender, err := loadSender(t, option)
	if err != nil {
		t.Fatal(err)
	}
	return sender.Send(t.Context(), sms.Message{To: "+12025550143", Provider: "Othertel", Text: text, Life: 5 * time.Minute})
}

// senderRecipe returns the Caddyfile under a heading of the manual, with one
// piece replaced so that it reaches a local server.
func senderRecipe(t *testing.T, heading, old, local string) string {
	t.Helper()
	found := regexp.MustCompile("(?s)# " + heading + "\n\n```caddy(?:file)?\n(.*?)```").FindStringSubmatch(readText(t, "../docs/sms-senders.md"))
	if found == nil || !strings.Contains(found[1], old) {
		t.Fatalf("the manual has no recipe with %q under %s", old, heading)
	}
	return strings.Replace(found[1], old, local, 1)
}

const textedCode = "Your code is 482916.\n\n@login.example.com #482916"

func TestTheKannelRecipeDeliversTextsIntact(t *testing.T) {
	kannel := testenv.StartKannel(t)
	t.Setenv("KANNEL_PASSWORD", kannel.Password)
	recipe := senderRecipe(t, "Kannel", "http://127.0.0.1:13013/cgi-bin/sendsms", kannel.URL)
	texts := []string{
		textedCode,
		"a&to=1 + 100% $_ \"b\" " + textedCode,
		"Código ś ê: " + textedCode,
		"Код 確認 رمز 🔑 " + textedCode,
		"{env.KANNEL_PASSWORD} " + textedCode,
		strings.Repeat("long ", 70) + textedCode,
		strings.Repeat("длинный ", 20) + textedCode,
	}
	for _, option := range []string{recipe, kannel.Caddyfile()} {
		for _, text := range texts {
			if err := sendWith(t, option, text); err != nil {
				t.Fatal(err)
			}
			if got, want := kannel.Next(t), (testenv.SMS{From: "Gatehouse", To: "+12025550143", Text: text}); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
	t.Setenv("KANNEL_PASSWORD", "wrong")
	if err := sendWith(t, recipe, textedCode); fmt.Sprint(err) != "http: refused with HTTP 403" {
		t.Errorf("with a wrong password: %v", err)
	}
}

// The server is an imitation, written from Vonage's documentation.
func TestTheVonageRecipeNoticesFailuresInASuccessfulReply(t *testing.T) {
	t.Setenv("VONAGE_KEY", "key")
	t.Setenv("VONAGE_SECRET", "s&cret+")
	const failed = `{"status":"%d","error-text":"12025550143 482916"}`
	for _, c := range []struct{ text, kind, messages, want string }{
		{textedCode, "text", `{"status":"0"}`, "<nil>"},
		{"Код " + textedCode, "unicode", `{"status":"0"},{"status":"0"}`, "<nil>"},
		{textedCode, "text", fmt.Sprintf(failed, 4), "has 4 at"},
		{textedCode, "text", `{"status":"0"},` + fmt.Sprintf(failed, 9), "has 9 at"},
		{textedCode, "text", "", "not JSON with a value"},
	} {
		vonage := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			for name, want := range map[string]string{
				"from": "Gatehouse", "to": "12025550143", "text": c.text, "type": c.kind,
			} {
				if got := r.PostFormValue(name); got != want || r.URL.String() != "/sms/json" {
					t.Errorf("%s at %s is %q, want %q", name, r.URL, got, want)
				}
			}
			if key, secret, _ := r.BasicAuth(); key != "key" || secret != "s&cret+" {
				t.Errorf("got the credentials %q and %q", key, secret)
			}
			fmt.Fprintf(w, `{"message-count":"1","messages":[%s]}`, c.messages)
		}))
		got := fmt.Sprint(sendWith(t, senderRecipe(t, "Vonage", "https://rest.nexmo.com", vonage.URL), c.text))
		vonage.Close()
		if !strings.Contains(got, c.want) || strings.Contains(got, "482916") {
			t.Errorf("for %s: got %s, want %s", c.messages, got, c.want)
		}
	}
}

// The server is an imitation, written from Vonage's documentation.
func TestTheVonageMessagesRecipeSendsWhatThatAPIRequires(t *testing.T) {
	const text = "Код \"" + textedCode
	vonage := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body map[string]string
		unreadable := json.NewDecoder(r.Body).Decode(&body)
		switch key, secret, _ := r.BasicAuth(); {
		case key != "key" || secret != "secret":
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.String() != "/v1/messages" || r.Header.Get("Content-Type") != "application/json" || unreadable != nil ||
			!maps.Equal(body, map[string]string{"channel": "sms", "message_type": "text", "from": "Gatehouse", "to": "12025550143", "text": text}):
			w.WriteHeader(http.StatusUnprocessableEntity)
		default:
			w.WriteHeader(http.StatusAccepted)
			fmt.Fprint(w, `{"message_uuid":"aaaaaaaa-bbbb-4ccc-8ddd-0123456789ab"}`)
		}
	}))
	defer vonage.Close()
	t.Setenv("VONAGE_KEY", "key")
	for secret, want := range map[string]string{"secret": "<nil>", "wrong": "HTTP 401"} {
		t.Setenv("VONAGE_SECRET", secret)
		if got := fmt.Sprint(sendWith(t, senderRecipe(t, "Vonage Messages API", "https://api.nexmo.com", vonage.URL), text)); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestTheMicrosoft365RecipeLogsInWithAToken(t *testing.T) {
	tokens := testenv.StartMailTokens(t, "microsoft")
	server := testenv.StartMailServer(t, testenv.MailOptions{Username: "login@example.com", Tokens: tokens})
	t.Setenv("SMTP_CLIENT_SECRET", testenv.MailClientSecret)
	recipe := senderRecipe(t, "Microsoft 365", "oauth microsoft {", "oauth microsoft {\ntoken_url "+tokens.URL)
	_, options, _ := strings.Cut(strings.Replace(recipe, `"Example Mobile"`, "othertel", 1), " {")
	if err := sendWith(t, "sms smtp "+server.URL+" {"+options, textedCode); err != nil {
		t.Fatal(err)
	}
	if got := server.Next(t); got.Text != textedCode {
		t.Errorf("got %+v", got)
	}
}

func TestTheTwilioAndJSONRecipesSendTheirCredentials(t *testing.T) {
	requests := make(chan string, 1)
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- fmt.Sprint(r.URL, " ", r.Header.Get("Authorization"), " ", r.PostFormValue("From"))
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, `{"sid":"SM1","status":"queued"}`)
	}))
	defer gateway.Close()
	t.Setenv("TWILIO_SID", "AC1")
	t.Setenv("TWILIO_TOKEN", "token")
	t.Setenv("SMS_TOKEN", "token")
	t.Setenv("GATEWAY", gateway.URL)
	for option, want := range map[string]string{
		senderRecipe(t, "twilio", "{\n", "{\nbase_url {env.GATEWAY}\n"):                                                         "/2010-04-01/Accounts/AC1/Messages.json Basic QUMxOnRva2Vu +12025550100",
		senderRecipe(t, "http", "https://sms.example.com", "{env.GATEWAY}"):                                                     "/v1/messages Bearer token ",
		"sms http {env.GATEWAY}/{sms.to} {\nmethod put\nbasic_auth AC1 {env.SMS_TOKEN}\nform t {sms.text}\nsuccess_body SM1\n}": "/%2B12025550143 Basic QUMxOnRva2Vu ",
	} {
		if err := sendWith(t, option, textedCode); err != nil {
			t.Fatal(err)
		}
		if got := <-requests; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTheSMTPRecipeWorksWithAPrivateAuthority(t *testing.T) {
	authority := testenv.NewAuthority(t)
	server := testenv.StartMailServer(t, testenv.MailOptions{Authority: authority, Username: "gatehouse", Password: "secret"})
	t.Setenv("SMTP_PASSWORD", "secret")
	for _, content := range [][]byte{authority.PEM(), authority.Certificate.Raw} {
		path := filepath.Join(t.TempDir(), "ca")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		recipe := senderRecipe(t, "smtp", "smtp://mail.example.com:587 {", server.URL+" {\nca_file `"+path+"`")
		if err := sendWith(t, recipe, textedCode); err != nil {
			t.Fatal(err)
		}
		if got := server.Next(t); got.To != "2025550143@text.example.org" || got.Text != textedCode || !got.Encrypted {
			t.Errorf("got %+v", got)
		}
	}
	plain := testenv.StartMailServer(t, testenv.MailOptions{})
	if err := sendWith(t, plain.Caddyfile("othertel"), textedCode); err != nil || plain.Next(t).To != "12025550143@sms.example.net" {
		t.Errorf("without TLS on loopback: %v", err)
	}
}

func TestTheLogSenderLoads(t *testing.T) {
	if err := sendWith(t, "sms log", textedCode); err != nil {
		t.Error(err)
	}
}

func TestMistakesInASenderAreReportedWithTheirLine(t *testing.T) {
	const (
		twilio = "sms twilio {\naccount_sid {env.UNSET}\n"
		web    = "sms http https://sms.example.com/{sms.to} {\n"
		valid  = web + "query text {sms.text}\n"
		mail   = "sms smtp smtp://mail.example.com {\nfrom a@example.com\n"
	)
	for option, want := range map[string]string{
		"sms log verbose":                   "takes no values",
		"sms log {\nlevel 1\n}":             "takes no values",
		"sms twilio":                        "account_sid is missing",
		twilio + "from x\n}":                "set either auth_token",
		twilio + "from x\napi_key_sid x\n}": "set either auth_token",
		twilio + "auth_token x\n}":          "set from",
		twilio + "auth_tokn x\n}":           `no option "auth_tokn"`,
		twilio + "auth_token x\nfrom x\nbase_url http://example.com\n}": "insecure_plaintext",
		"sms http":                                                "followed by the gateway's URL",
		"sms http sms.example.com":                                "not a URL",
		"sms http http://sms.example.com":                         "insecure_plaintext",
		"sms http https://u:hunter2@example.com":                  "before the host",
		"sms http https://{sms.provider}.test/":                   "must not choose the host",
		web + "}":                                                 "must hold {sms.text}",
		web + "query text {sms.txt}\n}":                           "there is no {sms.txt}",
		web + "query text\n}":                                     "needs a name and a value",
		web + "header X-Text {sms.text}\n}":                       "line breaks",
		web + "json `{\"a\": {sms.text}}`\n}":                     "inside double quotes",
		web + "json `[\"\\{sms.text}\"]`\n}":                      "inside double quotes",
		web + "json `[\"{sms.text}\",]`\n}":                       "not valid JSON",
		valid + "header X-Key: hunter2\n}":                        "no colon",
		valid + "form a b\njson 1\n}":                             "one body",
		valid + "form a b\nmethod GET\n}":                         "GET has no body",
		valid + "method DELETE\n}":                                "GET, POST or PUT",
		valid + "success_status 302\n}":                           "200 to 299",
		valid + "success_status ok\n}":                            "not a status",
		valid + "success_body (\n}":                               "success_body",
		valid + "success_json a..b 0\n}":                          "not a path",
		valid + "basic_auth a hunter2\nheader Authorization b\n}": "keep one",
		mail + "oauth entra\n}":                                   "write microsoft or google",
		mail + "oauth microsoft {\ntenant common\n}\n}":           "tenant must be",
		mail + "oauth microsoft {\ntenant example.com\n}\n}":      "set client_id and client_secret",
		mail + "oauth google {\nclient_id a\n}\n}":                "needs a refresh_token",
		mail + "oauth {\ntoken_url http://example.com\n}\n}":      "token_url must be an https",
		mail + "password p\noauth google\n}":                      "takes the place of password",
		"sms smtp":                                                "followed by the mail server",
		"sms smtp mail.example.com:25":                            "smtp://host:port",
		"sms smtp smtp://example.com":                             "from must be",
		mail + "}":                                                "add a provider",
		mail + "password hunter2\n}":                              "both username and password",
		mail + "provider a a@a.test\n}":                           "needs a domain",
		mail + "provider a {sms.to}{sms.text}@a.test\n}":          "needs a domain",
		mail + "provider a a.test\nprovider A b.test\n}":          "listed twice",
		mail + "insecure_plaintext\nca_file ca.pem\n}":            "turns TLS off",
	} {
		_, err := loadSender(t, option)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || !strings.Contains(got, "Testfile:") || strings.Contains(got, "hunter2") {
			t.Errorf("%s\ngot %v, want %q and a line", option, err, want)
		}
	}
}

func TestASendersEnvironmentIsCheckedWhenItIsLoaded(t *testing.T) {
	t.Setenv("PLAIN", "http://sms.example.com/?password=hunter2")
	const fields = " {\nquery to {sms.to}\nquery text {sms.text}\n"
	for option, want := range map[string]string{
		"sms twilio {\naccount_sid x\nauth_token {env.UNSET}\nfrom x\n}":   "UNSET is empty or not set",
		"sms http https://example.com/?key={env.UNSET}" + fields + "}":     "UNSET is empty or not set",
		"sms http {env.PLAIN}" + fields + "}":                              "insecure_plaintext",
		"sms http {env.PLAIN}" + fields + "insecure_plaintext\n}":          "<nil>",
		"sms http https://example.com" + fields + "ca_file sms_test.go\n}": "holds no certificate",
		"sms http https://example.com" + fields + "ca_file missing.pem\n}": "must be readable",
	} {
		_, err := loadSender(t, option)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "Testfile:") || strings.Contains(got, "hunter2") {
			t.Errorf("%s\ngot %v, want %q", option, err, want)
		}
	}
}

func TestATextedCodeCannotBeMadeToLastMoreThanTenMinutes(t *testing.T) {
	for life, want := range map[time.Duration]bool{10 * time.Minute: true, 10*time.Minute + time.Second: false} {
		if _, err := (&SMSPolicy{CodeLife: caddy.Duration(life)}).resolve(); (err == nil) != want {
			t.Errorf("%s gives %v", life, err)
		}
	}
}
