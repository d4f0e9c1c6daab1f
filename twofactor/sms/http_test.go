package sms

import (
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"testing"
	"time"
)

func TestValuesAreEscapedForTheirPlaceAndNeverExpanded(t *testing.T) {
	const (
		awkward = `a b+c&d=e/f?g#h%41"},\ é確 {env.KEY} {sms.to} {sms.text}`
		secret  = "secret " + awkward
		both    = "{sms.text}{env.KEY}"
	)
	message := Message{To: testMessage.To, Provider: awkward, Text: awkward + "\r\n\x00", Life: 61 * time.Second}
	received := make(chan []string, 1)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /send/{step}", func(_ http.ResponseWriter, r *http.Request) {
		document := struct {
			Text string
			Life int
		}{Text: r.PostFormValue("text")}
		if r.Header.Get("Content-Type") == "application/json" {
			if err := json.NewDecoder(r.Body).Decode(&document); err != nil || document.Life != 2 {
				t.Errorf("got %+v, %v", document, err)
			}
		}
		query := r.URL.Query()
		received <- []string{r.PathValue("step"), query.Get("a"), query.Get("b"), document.Text, r.Header.Get("X-Key"), query.Get("to")}
	})
	base := serve(t, mux.ServeHTTP)

	for _, config := range []HTTPConfig{
		{Form: []Field{{"text", both}}},
		{JSON: `{"x": "\\\"", "text": "` + both + `", "life": {sms.life_minutes}}`},
	} {
		config.URL = "{env.BASE}/send/" + both + "?a=" + both
		config.Query = []Field{{"b", both}, {"to", "{sms.to} {sms.to_digits} {sms.to_national} {sms.life_seconds}"}}
		config.Header = []Field{{"X-Key", "{sms.provider}{env.KEY}"}}
		config.Resolve = func(placeholder string) (string, error) {
			return map[string]string{"{env.BASE}": base, "{env.KEY}": secret}[placeholder], nil
		}
		sender, err := NewHTTP(config)
		if err != nil {
			t.Fatal(err)
		}
		if err := sender.Send(t.Context(), message); err != nil {
			t.Fatal(err)
		}
		want := append(slices.Repeat([]string{message.Text + secret}, 4), awkward+secret, "+12025550143 12025550143 2025550143 61")
		if got := <-received; !slices.Equal(got, want) {
			t.Errorf("got %q\nwant %q", got, want)
		}
	}
}

func TestAProviderCannotBendTheRequest(t *testing.T) {
	sender, err := NewHTTP(HTTPConfig{
		URL:    serve(t, func(http.ResponseWriter, *http.Request) { t.Error("it was sent") }) + "/v1/{sms.provider}/{sms.to}/{sms.text}",
		Header: []Field{{"X-Provider", "{sms.provider}"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	for provider, want := range map[string]string{"a\r\nX-Other: b": "line break", "..": "as a step", " ": "provider is missing"} {
		message := testMessage
		message.Provider = provider
		err := sender.Send(t.Context(), message)
		if wantFailure(t, err, want); errors.Is(err, ErrNoProvider) != (provider == " ") {
			t.Errorf("for %q: %v", provider, err)
		}
	}
}

func TestEverySuccessTestMustPass(t *testing.T) {
	at := func(path, value string) Success { return Success{JSON: []Field{{path, value}}} }
	ok := Success{Status: []int{202}, Body: regexp.MustCompile(`^OK`)}
	for _, c := range []struct {
		success    Success
		status     int
		body, want string
	}{
		{Success{}, 204, "", ""},
		{Success{}, 401, "", "HTTP 401"},
		{ok, 202, "OK 1", ""},
		{ok, 200, "OK 1", "success_status"},
		{ok, 202, "NOT OK 482916", "success_body"},
		{at("a.1.b", "true"), 200, "\ufeff" + `{"a": [{}, {"b": true }]}`, ""},
		{at("*", "0"), 200, `[0, "0"]`, ""},
		{at("*", "0"), 200, `[0, 7]`, "has 7 at"},
		{at("*", "0"), 200, `[482916]`, "another value"},
		{at("*", "0"), 200, `[]`, "not JSON with"},
		{at("*.a", "0"), 200, `[{"a": 0}, {}]`, "not JSON with"},
		{at("error", ""), 200, `{}`, "not JSON with"},
		{at("error", ""), 200, `{"error": null}`, "another value"},
		{at("a", "0"), 200, `{"a": 0} 482916`, "not JSON with"},
	} {
		err := c.success.judge(c.status, []byte(c.body))
		if c.want != "" {
			wantFailure(t, err, c.want)
		} else if err != nil {
			t.Errorf("%d %s: %v", c.status, c.body, err)
		}
	}
}
