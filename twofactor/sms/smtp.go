package sms

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	netmail "net/mail"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"github.com/wneessen/go-mail"
	"github.com/wneessen/go-mail/smtp"

	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// maxSMTPBytes is all that a mail server may say in one send, certificates included.
const maxSMTPBytes = 256 << 10

// SMTPConfig configures [NewSMTP].
type SMTPConfig struct {
	// URL is smtps://host (port 465) or smtp://host (port 587). The latter needs
	// STARTTLS, unless InsecurePlaintext is set, or the host is loopback and
	// RootCAs is nil.
	URL                string
	From               string
	Username, Password string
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

type smtpSender struct {
	config        SMTPConfig
	host, address string
	implicitTLS   bool
	startTLS      mail.TLSPolicy
	gateways      map[string]template
}

// NewSMTP returns a sender that mails each message to the gateway of the user's
// phone provider. It dials nothing.
func NewSMTP(config SMTPConfig) (Sender, error) {
	u, err := url.Parse(config.URL)
	if err != nil || u.Hostname() == "" || u.Scheme != "smtp" && u.Scheme != "smtps" ||
		u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("the server must be written as smtp://host:port or smtps://host:port")
	}
	s := &smtpSender{config: config, host: u.Hostname(), implicitTLS: u.Scheme == "smtps", startTLS: mail.TLSMandatory}
	port := "587"
	if s.implicitTLS {
		port = "465"
	}
	s.address = net.JoinHostPort(s.host, cmp.Or(u.Port(), port))
	if s.implicitTLS || config.InsecurePlaintext || loopback.Is(s.host) && config.RootCAs == nil {
		s.startTLS = mail.NoTLS
	}
	_, fromErr := netmail.ParseAddress(config.From)
	switch {
	case fromErr != nil:
		return nil, errors.New("from must be a mail address, such as login@example.com")
	case (config.Username == "") != (config.Password == ""):
		return nil, errors.New("set both username and password, or neither")
	case strings.ContainsAny(config.Subject, "\r\n"):
		return nil, errors.New("subject must be one line")
	case strings.ContainsAny(config.HELO, " \r\n"):
		return nil, errors.New("helo must be a host name")
	case config.InsecurePlaintext && (s.implicitTLS || config.RootCAs != nil):
		return nil, errors.New("insecure_plaintext turns TLS off, so it cannot go with smtps:// or ca_file; remove it")
	}
	s.gateways, err = parseGateways(config.Providers)
	if err != nil {
		return nil, err
	}
	return s, nil
}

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
	ctx, cancel := context.WithTimeout(ctx, s.config.timeout())
	defer cancel()
	conn, err := s.dial(ctx)
	if err != nil {
		return withoutSecrets(err)
	}
	err = s.deliver(ctx, conn, letter)
	if err != nil && ctx.Err() != nil {
		return withoutSecrets(ctx.Err())
	}
	return err
}

// dial returns a connection that is closed when ctx ends, which the caller must see
// to. Neither go-mail nor net/smtp heeds a context once it has a connection.
func (s *smtpSender) dial(ctx context.Context) (net.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	conn := limitedConn{socket, io.LimitReader(socket, maxSMTPBytes)}
	if s.implicitTLS {
		return tls.Client(conn, s.tlsConfig()), nil
	}
	return conn, nil
}

func (s *smtpSender) tlsConfig() *tls.Config {
	config := s.config.tlsConfig()
	config.ServerName = s.host
	return config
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

func (s *smtpSender) deliver(ctx context.Context, conn net.Conn, letter *mail.Msg) error {
	options := []mail.Option{
		mail.WithDialContextFunc(func(context.Context, string, string) (net.Conn, error) { return conn, nil }),
		mail.WithTLSPolicy(s.startTLS), mail.WithTLSConfig(s.tlsConfig()),
		mail.WithTimeout(s.config.timeout()), mail.WithoutNoop(), mail.WithoutRset(),
	}
	if s.config.HELO != "" {
		options = append(options, mail.WithHELO(s.config.HELO))
	}
	client, err := mail.NewClient(s.host, options...)
	if err != nil {
		return err
	}
	session, err := client.DialToSMTPClientWithContext(ctx)
	if err != nil {
		// go-mail has no error value for this.
		if strings.HasPrefix(err.Error(), "STARTTLS mode set to") {
			return errors.New("the server does not offer STARTTLS; turn it on there, or use smtps://")
		}
		return smtpFailure("the connection", err)
	}
	if err := s.logIn(session); err != nil {
		return err
	}
	if err := client.SendWithSMTPClient(session, letter); err != nil {
		return smtpFailure("the message", err)
	}
	_ = session.Quit() // the message is accepted, whatever happens now
	return nil
}

// logIn authenticates even without TLS, because by now the connection is as secure as the
// configuration demands.
func (s *smtpSender) logIn(session *smtp.Client) error {
	if s.config.Username == "" {
		return nil
	}
	_, offer := session.Extension("AUTH")
	var auth smtp.Auth
	switch offered := strings.Fields(strings.ToUpper(offer)); {
	case slices.Contains(offered, "PLAIN"):
		auth = smtp.PlainAuth("", s.config.Username, s.config.Password, s.host, true)
	case slices.Contains(offered, "LOGIN"):
		auth = smtp.LoginAuth(s.config.Username, s.config.Password, s.host, true)
	default:
		return errors.New("the server offers neither AUTH PLAIN nor AUTH LOGIN; it may need TLS first, or no username")
	}
	if err := session.Auth(auth); err != nil {
		return smtpFailure("the username and password", err)
	}
	return nil
}

// smtpFailure keeps the reply's code and drops its wording, which often holds
// the recipient's address and so the number.
func smtpFailure(refused string, err error) error {
	var (
		reply   *textproto.Error
		sending *mail.SendError
	)
	switch {
	case errors.As(err, &reply):
		return fmt.Errorf("the server refused %s with code %d", refused, reply.Code)
	case errors.As(err, &sending) && sending.ErrorCode() != 0:
		return fmt.Errorf("the server refused %s with code %d (%s)", refused, sending.ErrorCode(), sending.Reason)
	}
	return withoutSecrets(err)
}

type limitedConn struct {
	net.Conn
	limited io.Reader
}

func (c limitedConn) Read(p []byte) (int, error) { return c.limited.Read(p) }
