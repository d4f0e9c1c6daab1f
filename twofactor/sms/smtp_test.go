package sms

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func mailSender(t *testing.T, config SMTPConfig) Sender {
	t.Helper()
	config.From = "Login <login@example.com>"
	config.Providers = []Field{{"examplemobile", "sms.example.net"}}
	sender, err := NewSMTP(config)
	if err != nil {
		t.Fatal(err)
	}
	return sender
}

func TestMailArrivesWithItsLastLineIntact(t *testing.T) {
	authority := testenv.NewAuthority(t)
	message := testMessage
	message.Text = strings.Repeat("Código 確認 ", 20) + "\n.\nBcc: x@example.com\n" + message.Text
	for name, options := range map[string]testenv.MailOptions{
		"loopback":             {},
		"loopback, logged in":  {Username: "u", Password: testPassword},
		"STARTTLS, AUTH LOGIN": {Authority: authority, Username: "u", Password: testPassword, AuthLogin: true},
		"TLS, AUTH PLAIN":      {Authority: authority, ImplicitTLS: true, Username: "u", Password: testPassword},
	} {
		server := testenv.StartMailServer(t, options)
		config := SMTPConfig{URL: server.URL, Username: options.Username, Password: options.Password, Subject: options.Username}
		if options.Authority != nil {
			config.RootCAs = authority.ClientConfig().RootCAs
		}
		if err := mailSender(t, config).Send(t.Context(), message); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got := server.Next(t); got.Text != message.Text || got.From != "login@example.com" || got.To != "12025550143@sms.example.net" ||
			got.Encrypted != (options.Authority != nil) || got.Header.Get("Subject") != config.Subject {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestRefusedMailGivesNothingAway(t *testing.T) {
	stranger := testenv.NewAuthority(t)
	strict := SMTPConfig{Connection: Connection{RootCAs: testenv.NewAuthority(t).ClientConfig().RootCAs}}
	for _, c := range []struct {
		options testenv.MailOptions
		config  SMTPConfig
		want    string
	}{
		{testenv.MailOptions{RefuseRecipients: true}, SMTPConfig{}, "code 550"},
		{testenv.MailOptions{Username: "u", Password: "other"}, SMTPConfig{Username: "u", Password: testPassword}, "password with code 535"},
		{testenv.MailOptions{}, strict, "does not offer STARTTLS"},
		{testenv.MailOptions{Authority: stranger}, strict, "ca_file"},
		{testenv.MailOptions{Authority: stranger, ImplicitTLS: true}, SMTPConfig{}, "ca_file"},
	} {
		server := testenv.StartMailServer(t, c.options)
		c.config.URL = server.URL
		if wantFailure(t, mailSender(t, c.config).Send(t.Context(), testMessage), c.want); server.Unread() != 0 {
			t.Errorf("%s: the mail was sent", c.want)
		}
	}
}

func TestAMailServerCannotStallOrFloodTheSender(t *testing.T) {
	silent := SMTPConfig{URL: "smtp://" + serveRaw(t, "220 hello\r\n"), Connection: Connection{Timeout: 50 * time.Millisecond}}
	wantFailure(t, mailSender(t, silent).Send(t.Context(), testMessage), "deadline exceeded")
	endless := SMTPConfig{URL: "smtp://" + serveRaw(t, strings.Repeat("220-"+strings.Repeat("x", 500)+"\r\n", 1000))}
	wantFailure(t, mailSender(t, endless).Send(t.Context(), testMessage), "cannot be read")
}

func TestOnlyListedProvidersGetMail(t *testing.T) {
	server := testenv.StartMailServer(t, testenv.MailOptions{})
	for _, provider := range []string{"", "sms.example.net", "Example Mobile\r\nBcc: x@example.com"} {
		err := mailSender(t, SMTPConfig{URL: server.URL}).Send(t.Context(), Message{To: testMessage.To, Provider: provider, Text: "x"})
		if !errors.Is(err, ErrNoProvider) || server.Unread() != 0 {
			t.Errorf("for %q: %v", provider, err)
		}
	}
}
