package sms

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/gatehouse-auth/gatehouse/internal/base/httpclient"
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
		return httpclient.WithoutSecrets("gateway", err)
	}
	return response.Body.Close()
}

func (s *smtpSender) Check(ctx context.Context) error { return s.client.Check(ctx) }
