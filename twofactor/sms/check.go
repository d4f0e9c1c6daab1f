package sms

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"

	"github.com/wneessen/go-mail"
	"github.com/wneessen/go-mail/smtp"
)

// A Checker is a [Sender] that can be tried without sending anything.
type Checker interface {
	// Check returns nil if the gateway answers, which says nothing of whether it
	// would accept a message. The error follows the rules of [Sender.Send].
	Check(ctx context.Context) error
}

func (t *twilio) Check(ctx context.Context) error { return checkHost(ctx, t.client, t.endpoint) }

func (s *httpSender) Check(ctx context.Context) error {
	return checkHost(ctx, s.client, s.url.fill(Message{To: "+12025550100"}, escapeURL))
}

// checkHost requests the front page of a gateway's host, with no credentials. It avoids
// the real path, where some gateways send a text for any request.
func checkHost(ctx context.Context, client *http.Client, address string) error {
	gateway, err := url.Parse(address)
	if err != nil {
		return errors.New("url: it is not valid once filled in")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodHead, gateway.Scheme+"://"+gateway.Host+"/", nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return unanswered(err)
	}
	return response.Body.Close()
}

// unanswered is [withoutSecrets] for a check, where a time-out cannot mean that a message
// was sent.
func unanswered(err error) error {
	err = withoutSecrets(err)
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("the gateway did not answer in time")
	}
	return err
}

// Check does not log in, since a wrong password could then lock the account.
func (s *smtpSender) Check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.config.timeout())
	defer cancel()
	conn, err := s.dial(ctx)
	if err != nil {
		return unanswered(err)
	}
	if err := s.greet(conn); ctx.Err() != nil {
		return unanswered(ctx.Err())
	} else if err != nil {
		return smtpFailure("the connection", err)
	}
	return nil
}

func (s *smtpSender) greet(conn net.Conn) error {
	session, err := smtp.NewClient(conn, s.host)
	if err == nil && s.config.HELO != "" {
		err = session.Hello(s.config.HELO)
	}
	if err == nil && s.startTLS == mail.TLSMandatory {
		err = session.StartTLS(s.tlsConfig())
	}
	if err != nil {
		return err
	}
	return session.Quit()
}
