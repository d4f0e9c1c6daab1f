package sms

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestCheckOfAWebGatewaySendsNoTextAndNoCredentials(t *testing.T) {
	requests := make(chan string, 2)
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- r.Method + " " + r.RequestURI + r.Header.Get("Authorization")
		w.WriteHeader(http.StatusNotFound)
	}))
	defer gateway.Close()
	web, err := NewHTTP(HTTPConfig{URL: gateway.URL + "/send?key=hush&to={sms.to}&text={sms.text}", Username: "u", Password: "hush"})
	if err != nil {
		t.Fatal(err)
	}
	twilio, err := NewTwilio(TwilioConfig{AccountSID: "AC1", AuthToken: "hush", From: "+12025550100", BaseURL: gateway.URL})
	if err != nil {
		t.Fatal(err)
	}
	for _, sender := range []Sender{web, twilio} {
		if err := sender.(Checker).Check(t.Context()); err != nil {
			t.Fatal(err)
		}
		if got := <-requests; got != "HEAD /" {
			t.Errorf("the gateway got %q", got)
		}
	}
	gateway.Close()
	if err := web.(Checker).Check(t.Context()); err == nil || strings.Contains(err.Error(), "hush") {
		t.Errorf("a closed port gave %v", err)
	}
}

func TestCheckOfAMailServerTriesItsCertificate(t *testing.T) {
	authority, stranger := testenv.NewAuthority(t), testenv.NewAuthority(t)
	for _, implicit := range []bool{false, true} {
		server := testenv.StartMailServer(t, testenv.MailOptions{Authority: authority, ImplicitTLS: implicit})
		check := func(trusted *testenv.Authority) error {
			return mailSender(t, SMTPConfig{URL: server.URL, Connection: Connection{RootCAs: trusted.ClientConfig().RootCAs}}).(Checker).Check(t.Context())
		}
		if err := check(authority); err != nil || server.Unread() != 0 {
			t.Errorf("got %v and %d mails", err, server.Unread())
		}
		if err := check(stranger); err == nil || !strings.Contains(err.Error(), "ca_file") {
			t.Errorf("another authority gave %v", err)
		}
	}
}

func TestKannelAnswersACheck(t *testing.T) {
	kannel := testenv.StartKannel(t)
	sender, err := NewHTTP(HTTPConfig{URL: kannel.URL + "?to={sms.to}&text={sms.text}"})
	if err == nil {
		err = sender.(Checker).Check(t.Context())
	}
	if err != nil {
		t.Error(err)
	}
}
