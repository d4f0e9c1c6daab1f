package sms

import (
	"context"
	"errors"
	"fmt"
	netmail "net/mail"
	"slices"
	"strings"

	"github.com/wneessen/go-mail"

	"github.com/gatehouse-auth/gatehouse/internal/base/mailer"
)

// SMTPConfig configures [NewSMTP].
type SMTPConfig struct {
	// URL is smtps://host (port 465) or smtp://host (port 587). The latter needs
	// STARTTLS, unless InsecurePlaintext is set, or the host is loopback and
	// RootCAs is nil.
	URL                string
	From               string
	Username, Password string
	// OAuth takes the place of Password. Username then defaults to the address in From.
	OAuth *SMTPOAuth
	// Subject is left out by default, as gateways add it to the text.
	Subject string
	// HELO defaults to this machine's host name.
	HELO string
	// Providers gives each phone provider's gateway: a domain, which stands for
	// {sms.to_digits}@domain, or an address that holds {sms.to}, {sms.to_digits}
	// or {sms.to_national}. Letter case and spacing in names are ignored.
	Providers []Field
	Connection
}

// SMTPOAuth says how to get the access tokens for AUTH XOAUTH2. They are fetched when needed,
// and renewed before they expire.
type SMTPOAuth struct {
	// Service is microsoft, google or empty. It sets the defaults of TokenURL and Scope.
	Service string
	// Tenant is the id or domain of a Microsoft 365 organisation.
	Tenant                 string
	ClientID, ClientSecret string
	// RefreshToken, if set, is traded for the tokens. Otherwise the client's credentials are.
	RefreshToken    string
	TokenURL, Scope string
}

type smtpSender struct {
	config   SMTPConfig
	client   *mailer.Client
	gateways map[string]template
}

// NewSMTP returns a sender that mails each message to the gateway of the user's
// phone provider. It dials nothing.
func NewSMTP(config SMTPConfig) (Sender, error) {
	from, fromErr := netmail.ParseAddress(config.From)
	if config.OAuth != nil && config.Username == "" {
		if fromErr != nil {
			return nil, errBadFrom
		}
		config.Username = from.Address
	}
	client, err := mailer.New(mailer.Config{
		URL: config.URL, Username: config.Username, Password: config.Password, OAuth: (*mailer.OAuth)(config.OAuth), HELO: config.HELO,
		RootCAs: config.RootCAs, InsecurePlaintext: config.InsecurePlaintext, Timeout: config.timeout(),
	})
	switch {
	case err != nil:
		return nil, err
	case fromErr != nil:
		return nil, errBadFrom
	case strings.ContainsAny(config.Subject, "\r\n"):
		return nil, errors.New("subject must be one line")
	}
	gateways, err := parseGateways(config.Providers)
	if err != nil {
		return nil, err
	}
	return &smtpSender{config: config, client: client, gateways: gateways}, nil
}

var errBadFrom = errors.New("from must be a mail address, such as login@example.com")

func parseGateways(providers []Field) (map[string]template, error) {
	if len(providers) == 0 {
		return nil, errors.New("add a provider line for each phone provider, with its gateway's domain; none is built in")
	}
	gateways := make(map[string]template)
	for _, provider := range providers {
		key, address := providerKey(provider.Name), provider.Value
		if key == "" || gateways[key] != nil {
			return nil, fmt.Errorf("provider %q is blank or listed twice; letter case and spacing are ignored", provider.Name)
		}
		if !strings.Contains(address, "@") {
			address = "{sms.to_digits}@" + address
		}
		gateway, err := parseTemplate(address, nil)
		if err != nil {
			return nil, fmt.Errorf("provider %q: %w", provider.Name, err)
		}
		_, domain, _ := strings.Cut(address, "@")
		_, err = netmail.ParseAddress(gateway.fill(sample, verbatim))
		if err != nil || !gateway.uses(numberFields...) || strings.ContainsAny(domain, "{}/") ||
			slices.ContainsFunc(gateway, func(p part) bool { return p.field != "" && !slices.Contains(numberFields, p.field) }) {
			return nil, fmt.Errorf("provider %q needs a domain, or an address such as {sms.to_national}@sms.example.net", provider.Name)
		}
		gateways[key] = gateway
	}
	return gateways, nil
}

func providerKey(name string) string { return strings.ToLower(strings.Join(strings.Fields(name), "")) }

func (s *smtpSender) Send(ctx context.Context, message Message) error {
	return named("smtp", s.send(ctx, message))
}

func (s *smtpSender) send(ctx context.Context, message Message) error {
	if err := message.check(); err != nil {
		return err
	}
	letter, err := s.compose(message)
	if err != nil {
		return err
	}
	return s.client.Send(ctx, letter)
}

func (s *smtpSender) compose(message Message) (*mail.Msg, error) {
	gateway, ok := s.gateways[providerKey(message.Provider)]
	if !ok {
		return nil, ErrNoProvider
	}
	// In any other encoding the body gains a final line break, after which phones
	// no longer see the origin-bound line.
	letter := mail.NewMsg(mail.WithEncoding(mail.EncodingB64), mail.WithNoDefaultUserAgent())
	if letter.From(s.config.From) != nil || letter.To(gateway.fill(message, verbatim)) != nil {
		return nil, errors.New("the sender's or the gateway's address is not valid")
	}
	if s.config.Subject != "" {
		letter.Subject(s.config.Subject)
	}
	letter.SetGenHeader("Auto-Submitted", "auto-generated") // RFC 3834
	letter.SetBodyString(mail.TypeTextPlain, strings.NewReplacer("\r\n", "\r\n", "\n", "\r\n").Replace(message.Text))
	return letter, nil
}
