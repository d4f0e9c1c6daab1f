// Package mailer hands mail to an SMTP server. Start at [New].
//
// No error from this package holds a credential, an address or the server's own wording,
// so errors can be logged as they are.
package mailer

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/wneessen/go-mail"
	"github.com/wneessen/go-mail/smtp"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
	"github.com/gatehouse-auth/gatehouse/internal/base/loopback"
)

// maxSessionBytes is all that a mail server may say in one send, certificates included.
const maxSessionBytes = 256 << 10

// Config says how a mail server is reached. Errors name a field as the Caddyfile does.
type Config struct {
	// URL is smtps://host (port 465) or smtp://host (port 587). The latter needs STARTTLS,
	// unless InsecurePlaintext is set, or the host is loopback and RootCAs is nil.
	URL string

	// Username goes with either Password or OAuth. Default: no login.
	Username, Password string
	OAuth              *OAuth

	// HELO defaults to this machine's host name.
	HELO string

	// RootCAs replaces the system's authorities, for the token endpoint too.
	RootCAs           *x509.CertPool
	InsecurePlaintext bool

	// Timeout bounds one send, and must be set.
	Timeout time.Duration
}

// Client sends each mail on a connection of its own. It is safe for concurrent use.
type Client struct {
	config                Config
	host, address         string
	implicitTLS, startTLS bool
	tokens                *tokenSource // nil without OAuth
}

// New checks the configuration. It dials nothing.
func New(config Config) (*Client, error) {
	u, err := url.Parse(config.URL)
	if err != nil || u.Hostname() == "" || u.Scheme != "smtp" && u.Scheme != "smtps" ||
		u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("the server must be written as smtp://host:port or smtps://host:port")
	}
	c := &Client{config: config, host: u.Hostname(), implicitTLS: u.Scheme == "smtps"}
	port := "587"
	if c.implicitTLS {
		port = "465"
	}
	c.address = net.JoinHostPort(c.host, cmp.Or(u.Port(), port))
	c.startTLS = !c.implicitTLS && !config.InsecurePlaintext && (!loopback.Is(c.host) || config.RootCAs != nil)
	switch {
	case config.OAuth != nil && config.Password != "":
		return nil, errors.New("oauth takes the place of password; keep one of the two")
	case (config.Username == "") != (config.Password == "" && config.OAuth == nil):
		return nil, errors.New("set both username and password, or neither")
	case strings.ContainsAny(config.HELO, " \r\n"):
		return nil, errors.New("helo must be a host name")
	case config.InsecurePlaintext && (c.implicitTLS || config.RootCAs != nil):
		return nil, errors.New("insecure_plaintext turns TLS off, so it cannot go with smtps:// or ca_file; remove it")
	case config.OAuth != nil:
		c.tokens, err = newTokenSource(config)
		if err != nil {
			return nil, fmt.Errorf("oauth: %w", err)
		}
	}
	return c, nil
}

// Send returns nil once the server has accepted the letter.
func (c *Client) Send(ctx context.Context, letter *mail.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	if c.tokens == nil {
		return c.send(ctx, c.config.Password, letter)
	}
	for retried := false; ; retried = true {
		token, isNew, err := c.tokens.get(ctx)
		if err != nil {
			return err
		}
		err = c.send(ctx, token, letter)
		if !errors.Is(err, errTokenRefused) {
			return err
		}
		// A token can be revoked before it expires, and only a new one has rights granted since.
		c.tokens.forget(token)
		if isNew || retried {
			return err
		}
	}
}

// Check connects, and gets a token if the login needs one. It does not log in, since a wrong
// password could then lock the account.
func (c *Client) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	if c.tokens != nil {
		if _, _, err := c.tokens.get(ctx); err != nil {
			return err
		}
	}
	session, err := c.connect(ctx)
	if err == nil {
		_ = session.Quit() // it has answered
	}
	return err
}

// send logs in with the secret, which is a password or a token.
func (c *Client) send(ctx context.Context, secret string, letter *mail.Msg) error {
	from, fromErr := letter.GetSender(false)
	recipients, toErr := letter.GetRecipients()
	if fromErr != nil || toErr != nil {
		return errors.New("the mail has no sender or no recipient")
	}
	session, err := c.connect(ctx)
	if err != nil {
		return err
	}
	if err := c.logIn(ctx, session, secret); err != nil {
		return err
	}
	if err := session.Mail(from); err != nil {
		return failure(ctx, "the sender", err)
	}
	for _, to := range recipients {
		if err := session.Rcpt(to); err != nil {
			return failure(ctx, "the recipient", err)
		}
	}
	body, err := session.Data()
	if err == nil {
		_, err = letter.WriteTo(body)
	}
	if err == nil {
		err = body.Close()
	}
	if err != nil {
		return failure(ctx, "the message", err)
	}
	_ = session.Quit() // the message is accepted, whatever happens now
	return nil
}

// connect returns a session that is as secure as the configuration demands. Its connection is
// closed when ctx ends, which the caller must see to: the SMTP library heeds no context.
func (c *Client) connect(ctx context.Context) (*smtp.Client, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", c.address)
	if err != nil {
		return nil, httpclient.WithoutSecrets("mail server", err)
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	var conn net.Conn = limitedConn{socket, io.LimitReader(socket, maxSessionBytes)}
	tlsConfig := &tls.Config{ServerName: c.host, RootCAs: c.config.RootCAs, MinVersion: tls.VersionTLS12}
	if c.implicitTLS {
		conn = tls.Client(conn, tlsConfig)
	}
	session, err := smtp.NewClient(conn, c.host)
	if err == nil {
		machine, _ := os.Hostname() // a name for the server's log
		err = session.Hello(cmp.Or(c.config.HELO, machine, "localhost"))
	}
	if err == nil && c.startTLS {
		if offered, _ := session.Extension("STARTTLS"); !offered {
			return nil, errors.New("the server does not offer STARTTLS; turn it on there, or use smtps://")
		}
		err = session.StartTLS(tlsConfig)
	}
	if err != nil {
		return nil, failure(ctx, "the connection", err)
	}
	return session, nil
}

type limitedConn struct {
	net.Conn
	limited io.Reader
}

func (c limitedConn) Read(p []byte) (int, error) { return c.limited.Read(p) }

var errTokenRefused = errors.New("check that username is a mailbox which the OAuth client may send from")

func (c *Client) logIn(ctx context.Context, session *smtp.Client, secret string) error {
	name := c.config.Username
	if name == "" {
		return nil
	}
	_, offer := session.Extension("AUTH")
	offered := strings.Fields(strings.ToUpper(offer))
	var auth smtp.Auth
	switch {
	case c.tokens != nil:
		if !slices.Contains(offered, "XOAUTH2") {
			return errors.New("the server does not offer AUTH XOAUTH2; it may need TLS first, or a password in place of oauth")
		}
		err := session.Auth(smtp.XOAuth2Auth(name, secret))
		if reply, ok := errors.AsType[*textproto.Error](err); ok && reply.Code >= 500 {
			return fmt.Errorf("%w; %w", failure(ctx, "the token", err), errTokenRefused)
		}
		return failure(ctx, "the token", err)
	case slices.Contains(offered, "PLAIN"):
		auth = smtp.PlainAuth("", name, secret, c.host, true)
	case slices.Contains(offered, "LOGIN"):
		auth = smtp.LoginAuth(name, secret, c.host, true)
	case slices.Contains(offered, "XOAUTH2"):
		return errors.New("the server takes no password; use oauth")
	default:
		return errors.New("the server offers neither AUTH PLAIN nor AUTH LOGIN; it may need TLS first, or no username")
	}
	return failure(ctx, "the username and password", session.Auth(auth))
}

// enhancedCode matches the status at the start of a reply's text (RFC 2034, section 4).
var enhancedCode = regexp.MustCompile(`^[45]\.[0-9]{1,3}\.[0-9]{1,3}\b`)

// hints explain enhanced status codes: those of RFC 3463 and 4954, then Microsoft 365's.
var hints = map[string]string{
	"5.1.1": "there is no such mailbox",
	"5.7.1": "the server does not relay for this sender, or its policy forbids the mail",
	"5.7.8": "the credentials are wrong",
	"5.7.9": "the server wants another way to log in, such as oauth or an app password",

	"5.2.252": "the account may not send as the from address",
	"5.7.30":  "Microsoft 365 takes no password any more; use oauth",
	"5.7.57":  "the server wants a login; set username",
	"5.7.60":  "the account may not send as the from address",
	"5.7.139": "Microsoft 365 refuses this login; turn on Authenticated SMTP for the mailbox, and use oauth",
}

// failure keeps a reply's codes and drops its wording, which often holds the recipient's
// address. It returns nil for nil.
func failure(ctx context.Context, refused string, err error) error {
	if err == nil {
		return nil
	}
	reply, answered := errors.AsType[*textproto.Error](err)
	if !answered {
		// The end of ctx closes the connection, so it is the cause of whatever came of that.
		return httpclient.WithoutSecrets("mail server", cmp.Or(ctx.Err(), err))
	}
	enhanced := enhancedCode.FindString(reply.Msg)
	text := strings.TrimSpace(fmt.Sprintf("the server refused %s with code %d %s", refused, reply.Code, enhanced))
	if hint := hints[enhanced]; hint != "" {
		text += ": " + hint
	}
	return errors.New(text)
}
