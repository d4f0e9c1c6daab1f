package mailer

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/wneessen/go-mail"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

const mailbox = "login@example.com"

func newClient(t *testing.T, config Config) *Client {
	t.Helper()
	config.Timeout = time.Minute
	c, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func send(t *testing.T, c *Client) error {
	letter := mail.NewMsg()
	if letter.From(mailbox) != nil || letter.To("alice@example.net") != nil {
		t.Error("an address is not valid")
	}
	letter.SetBodyString(mail.TypeTextPlain, "hello")
	return c.Send(t.Context(), letter)
}

func wantFailure(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
	for _, private := range []string{"alice", mailbox, "hush", testenv.MailClientSecret, "access-"} {
		if strings.Contains(err.Error(), private) {
			t.Errorf("the error holds %q: %v", private, err)
		}
	}
}

// imitate starts a service's mail server and token endpoint, and returns what an operator would set.
func imitate(t *testing.T, service string) (*testenv.MailServer, *testenv.MailTokens, Config) {
	tokens, authority := testenv.StartMailTokens(t, service), testenv.NewAuthority(t)
	server := testenv.StartMailServer(t, testenv.MailOptions{Authority: authority, Username: mailbox, Tokens: tokens})
	o := &OAuth{Service: service, TokenURL: tokens.URL, ClientID: testenv.MailClientID, ClientSecret: testenv.MailClientSecret}
	if service == "google" {
		o.RefreshToken = testenv.MailRefreshToken
	}
	return server, tokens, Config{URL: server.URL, Username: mailbox, OAuth: o, RootCAs: authority.ClientConfig().RootCAs}
}

func TestATokenIsSharedUntilItNearsItsEndOrIsRefused(t *testing.T) {
	for _, service := range []string{"microsoft", "google"} {
		t.Run(service, func(t *testing.T) {
			server, tokens, config := imitate(t, service)
			c := newClient(t, config)
			sendSome := func(wantIssued int) {
				t.Helper()
				var sends sync.WaitGroup
				for range 4 {
					sends.Go(func() {
						if err := send(t, c); err != nil {
							t.Error(err)
						}
					})
				}
				sends.Wait()
				if tokens.Issued() != wantIssued {
					t.Errorf("%d tokens were issued, want %d", tokens.Issued(), wantIssued)
				}
			}
			sendSome(1)
			tokens.Revoke()
			sendSome(2)
			c.tokens.now = func() time.Time { return time.Now().Add(56 * time.Minute) }
			if err := send(t, c); err != nil || tokens.Issued() != 3 || server.Unread() != 9 || !server.Next(t).Encrypted {
				t.Errorf("got %v, %d tokens and %d mails", err, tokens.Issued(), server.Unread())
			}
		})
	}
}

func TestEachMistakeInALoginIsNamed(t *testing.T) {
	for _, c := range []struct {
		service string
		mistake func(*Config)
		want    string
	}{
		{"microsoft", func(c *Config) { c.OAuth, c.Password = nil, "hush" }, "code 535 5.7.139: Microsoft 365 refuses this login"},
		{"microsoft", func(c *Config) { c.OAuth.ClientSecret = "hush" }, "HTTP 401, invalid_client, AADSTS7000215: client_secret is wrong"},
		{"microsoft", func(c *Config) { c.OAuth.ClientID = "other" }, "AADSTS700016"},
		{"microsoft", func(c *Config) { c.OAuth.Scope = "SMTP.Send" }, "invalid_scope"},
		{"microsoft", func(c *Config) { c.OAuth.Scope = "https://graph.microsoft.com/.default" }, "token with code 535 5.7.3"},
		{"microsoft", func(c *Config) { c.Username = "other@example.com" }, "535 5.7.3; check that username"},
		{"google", func(c *Config) { c.Username = "other@example.com" }, "535 5.7.8"},
		{"google", func(c *Config) { c.OAuth.RefreshToken = "hush" }, "invalid_grant: the refresh_token has expired"},
	} {
		server, tokens, config := imitate(t, c.service)
		c.mistake(&config)
		wantFailure(t, send(t, newClient(t, config)), c.want)
		if server.Unread() > 0 || tokens.Issued() > 1 {
			t.Errorf("%s: got %d mails and %d tokens", c.want, server.Unread(), tokens.Issued())
		}
	}
}

func TestATokenGoesOnlyToAServerThatIsTrustedAndAsksForOne(t *testing.T) {
	_, _, config := imitate(t, "microsoft")
	trusted := config.RootCAs
	config.RootCAs = testenv.NewAuthority(t).ClientConfig().RootCAs
	wantFailure(t, send(t, newClient(t, config)), "ca_file")
	config.URL, config.RootCAs = testenv.StartMailServer(t, testenv.MailOptions{}).URL, trusted
	wantFailure(t, send(t, newClient(t, config)), "does not offer STARTTLS")
	config.RootCAs = nil
	wantFailure(t, send(t, newClient(t, config)), "does not offer AUTH XOAUTH2")
}

func TestACheckTriesTheClientSecret(t *testing.T) {
	server, _, config := imitate(t, "microsoft")
	if err := newClient(t, config).Check(t.Context()); err != nil || server.Unread() > 0 {
		t.Errorf("got %v and %d mails", err, server.Unread())
	}
	config.OAuth.ClientSecret = "hush"
	wantFailure(t, newClient(t, config).Check(t.Context()), "AADSTS7000215")
}

func TestARefusalKeepsItsEnhancedCode(t *testing.T) {
	server := testenv.StartMailServer(t, testenv.MailOptions{RefuseRecipients: true})
	wantFailure(t, send(t, newClient(t, Config{URL: server.URL})), "the recipient with code 550 5.1.1: there is no such mailbox")
}

func TestEachServiceHasItsTokenEndpoint(t *testing.T) {
	for want, o := range map[string]OAuth{
		"https://login.microsoftonline.com/example.onmicrosoft.com/oauth2/v2.0/token": {Service: "microsoft", Tenant: "example.onmicrosoft.com"},
		"https://oauth2.googleapis.com/token":                                         {Service: "google", RefreshToken: "r"},
	} {
		if got, err := o.withDefaults(); err != nil || got.TokenURL != want {
			t.Errorf("got %s, %v", got.TokenURL, err)
		}
	}
}

func TestSTARTTLSIsRequiredOffLoopback(t *testing.T) {
	for _, host := range []string{"mail.example.com", "192.0.2.1", "localhost.example.com"} {
		for _, insecure := range []bool{false, true} {
			c := newClient(t, Config{URL: "smtp://" + host, InsecurePlaintext: insecure})
			if c.startTLS == insecure || c.address != host+":587" {
				t.Errorf("%s, insecure %t: %v", c.address, insecure, c.startTLS)
			}
		}
	}
}
