package sms

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"
)

// The servers here are imitations, written from Twilio's API description.

func TestTwilioGetsTheRequestThatItsAPIDescribes(t *testing.T) {
	for _, c := range []struct {
		config TwilioConfig
		life   time.Duration
		user   string
		want   url.Values
	}{
		{TwilioConfig{AuthToken: testPassword, From: "+12025550100"}, 5 * time.Minute, "AC1",
			url.Values{"From": {"+12025550100"}, "ValidityPeriod": {"300"}}},
		{TwilioConfig{APIKeySID: "SK1", APIKeySecret: testPassword, MessagingServiceSID: "MG1"}, 24 * time.Hour, "SK1",
			url.Values{"MessagingServiceSid": {"MG1"}, "ValidityPeriod": {"36000"}}},
		{TwilioConfig{AuthToken: testPassword, From: "A"}, time.Millisecond, "AC1", url.Values{"From": {"A"}, "ValidityPeriod": {"1"}}},
		{TwilioConfig{AuthToken: testPassword, From: "A"}, 0, "AC1", url.Values{"From": {"A"}}},
	} {
		c.want.Set("To", "+12025550143")
		c.want.Set("Body", testMessage.Text)
		c.config.AccountSID = "AC1"
		c.config.BaseURL = serve(t, func(w http.ResponseWriter, r *http.Request) {
			user, password, _ := r.BasicAuth()
			if err := r.ParseForm(); err != nil || r.PostForm.Encode() != c.want.Encode() || user != c.user || password != testPassword ||
				r.Method != http.MethodPost || r.RequestURI != "/2010-04-01/Accounts/AC1/Messages.json" {
				t.Errorf("got %s %s as %s with %v, want %v", r.Method, r.RequestURI, user, r.PostForm, c.want)
			}
			w.WriteHeader(http.StatusCreated)
			fmt.Fprint(w, `{"sid":"SM1","status":"queued","error_code":null}`)
		}) + "/"
		sender, err := NewTwilio(c.config)
		if err != nil {
			t.Fatal(err)
		}
		if err := sender.Send(t.Context(), Message{To: testMessage.To, Text: testMessage.Text, Life: c.life}); err != nil {
			t.Error(err)
		}
	}
}

func TestTwiliosRefusalsAreExplainedWithoutItsWording(t *testing.T) {
	for _, c := range []struct {
		status     int
		body, want string
	}{
		{400, `{"code":21211,"message":"The 'To' number +12025550143 is not valid.","status":400}`, "error 21211: the number is not valid"},
		{400, `{"code":21660,"message":"Mismatch between the 'From' number and the account","status":400}`, "another account"},
		{400, `{"code":21610,"message":"unsubscribed","status":400}`, "START"},
		{400, `{"code":12025550143}`, "HTTP 400"},
		{401, `{"code":20003,"message":"Authenticate","status":401}`, "error 20003: check account_sid"},
		{429, `{"code":20429,"status":429}`, "rate limit"},
		{503, `<html>482916</html>`, "HTTP 503"},
		{200, `<html>Welcome</html>`, "names no message"},
		{201, `{"sid":"SM1","status":"failed","body":"482916"}`, "status is failed"},
	} {
		sender, err := NewTwilio(TwilioConfig{AccountSID: "AC1", AuthToken: testPassword, From: "A",
			BaseURL: serve(t, func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(c.status)
				fmt.Fprint(w, c.body)
			})})
		if err != nil {
			t.Fatal(err)
		}
		wantFailure(t, sender.Send(t.Context(), testMessage), c.want)
	}
}
