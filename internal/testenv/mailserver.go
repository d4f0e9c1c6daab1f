package testenv

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"
)

// Mail is a message that a [MailServer] accepted.
type Mail struct {
	// From and To are the envelope's addresses.
	From, To string
	Header   mail.Header
	// Text is the decoded body with \n for CRLF. Nothing is trimmed.
	Text      string
	Encrypted bool
}

// MailOptions vary a [MailServer]. With none, it takes any mail, without TLS.
type MailOptions struct {
	// Authority turns on STARTTLS, or with ImplicitTLS, TLS from the first byte.
	Authority   *Authority
	ImplicitTLS bool
	// Username and Password are demanded if set, by AUTH PLAIN or else AUTH LOGIN.
	Username, Password string
	AuthLogin          bool
	// Tokens, if set, are demanded by AUTH XOAUTH2. Passwords are then refused as Microsoft 365 does.
	Tokens *MailTokens
	// RefuseRecipients answers 550 and, as real servers do, repeats the address.
	RefuseRecipients bool
}

// MailServer is an SMTP listener on loopback.
type MailServer struct {
	// URL is smtp://127.0.0.1:port, or smtps://….
	URL string

	options  MailOptions
	received chan Mail
}

// StartMailServer starts a listener that lasts as long as the test.
func StartMailServer(t testing.TB, options MailOptions) *MailServer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, "listening for mail", err)
	m := &MailServer{URL: "smtp://" + listener.Addr().String(), options: options, received: make(chan Mail, 256)}
	server := smtp.NewServer(smtp.BackendFunc(func(conn *smtp.Conn) (smtp.Session, error) {
		return &mailSession{server: m, conn: conn}, nil
	}))
	server.Domain, server.AllowInsecureAuth, server.MaxRecipients = "localhost", true, 1
	server.MaxLineLength = 12288 // for AUTH (RFC 4954, section 4)
	server.ErrorLog = log.New(io.Discard, "", 0)
	if options.Authority != nil {
		pair, err := tls.X509KeyPair(options.Authority.Issue(t, "127.0.0.1"))
		must(t, "loading a certificate", err)
		server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	if options.ImplicitTLS {
		m.URL = "smtps://" + listener.Addr().String()
		listener = tls.NewListener(listener, server.TLSConfig)
	}
	go func() { _ = server.Serve(listener) }() // ends when the listener closes
	t.Cleanup(func() {
		server.Close()
		listener.Close()
	})
	return m
}

// Caddyfile returns an sms option that mails this listener, for users of one
// phone provider, at <digits>@sms.example.net.
func (m *MailServer) Caddyfile(provider string) string {
	return fmt.Sprintf("sms smtp %s {\nfrom login@example.com\nprovider %q sms.example.net\n}", m.URL, provider)
}

// Next waits for the next mail.
func (m *MailServer) Next(t testing.TB) Mail {
	t.Helper()
	select {
	case received := <-m.received:
		return received
	case <-time.After(deliveryLimit):
		t.Fatal("no mail arrived")
		return Mail{}
	}
}

// Unread counts the mails that Next has yet to return.
func (m *MailServer) Unread() int { return len(m.received) }

type mailSession struct {
	server   *MailServer
	conn     *smtp.Conn
	loggedIn bool
	mail     Mail
}

func (s *mailSession) AuthMechanisms() []string {
	if s.server.options.Tokens != nil {
		return []string{sasl.Login, "XOAUTH2"}
	}
	if s.server.options.AuthLogin {
		return []string{sasl.Login}
	}
	return []string{sasl.Plain}
}

func (s *mailSession) Auth(mechanism string) (sasl.Server, error) {
	if !slices.Contains(s.AuthMechanisms(), mechanism) {
		return nil, smtp.ErrAuthUnknownMechanism
	}
	if mechanism == "XOAUTH2" {
		return &authXOAUTH2{session: s}, nil
	}
	if mechanism == sasl.Login {
		return &authLogin{check: s.logIn}, nil
	}
	return sasl.NewPlainServer(func(_, username, password string) error { return s.logIn(username, password) }), nil
}

func (s *mailSession) logIn(username, password string) error {
	if s.server.options.Tokens != nil {
		return &smtp.SMTPError{Code: 535, EnhancedCode: smtp.EnhancedCode{5, 7, 139}, Message: "Authentication unsuccessful, basic authentication is disabled."}
	}
	s.loggedIn = username == s.server.options.Username && password == s.server.options.Password
	if !s.loggedIn {
		return &smtp.SMTPError{Code: 535, Message: "no " + username + " with " + password}
	}
	return nil
}

func (s *mailSession) Mail(from string, _ *smtp.MailOptions) error {
	if s.server.options.Username != "" && !s.loggedIn {
		return smtp.ErrAuthRequired
	}
	s.mail.From = from
	return nil
}

func (s *mailSession) Rcpt(to string, _ *smtp.RcptOptions) error {
	if s.server.options.RefuseRecipients {
		return &smtp.SMTPError{Code: 550, EnhancedCode: smtp.EnhancedCode{5, 1, 1}, Message: "<" + to + "> is unknown"}
	}
	s.mail.To = to
	return nil
}

func (s *mailSession) Data(data io.Reader) error {
	message, err := mail.ReadMessage(data)
	if err != nil {
		return err
	}
	switch strings.ToLower(message.Header.Get("Content-Transfer-Encoding")) {
	case "base64":
		message.Body = base64.NewDecoder(base64.StdEncoding, message.Body)
	case "quoted-printable":
		message.Body = quotedprintable.NewReader(message.Body)
	}
	body, err := io.ReadAll(message.Body)
	if err != nil {
		return err
	}
	s.mail.Header, s.mail.Text = message.Header, strings.ReplaceAll(string(body), "\r\n", "\n")
	_, s.mail.Encrypted = s.conn.TLSConnectionState()
	select {
	case s.server.received <- s.mail:
		return nil
	default:
		return &smtp.SMTPError{Code: 452, Message: "too many unread mails"}
	}
}

func (s *mailSession) Reset()        { s.mail = Mail{} }
func (s *mailSession) Logout() error { return nil }

// authLogin is the server's side of AUTH LOGIN, which go-sasl lacks.
type authLogin struct {
	check    func(username, password string) error
	username string
}

func (a *authLogin) Next(response []byte) (challenge []byte, done bool, err error) {
	switch {
	case len(response) == 0:
		return []byte("Username:"), false, nil
	case a.username == "":
		a.username = string(response)
		return []byte("Password:"), false, nil
	}
	return nil, true, a.check(a.username, string(response))
}
