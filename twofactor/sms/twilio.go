package sms

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const twilioMaxValidity = 36000 // seconds

// TwilioConfig configures [NewTwilio].
type TwilioConfig struct {
	AccountSID string
	// Set either AuthToken, or APIKeySID and APIKeySecret.
	AuthToken, APIKeySID, APIKeySecret string
	// Set From, MessagingServiceSID or both.
	From, MessagingServiceSID string
	// BaseURL defaults to https://api.twilio.com.
	BaseURL string
	Connection
}

type twilio struct {
	config   TwilioConfig
	endpoint string
	client   *http.Client
}

// NewTwilio returns a sender for Twilio's Messages API. It dials nothing.
func NewTwilio(config TwilioConfig) (Sender, error) {
	switch {
	case config.AccountSID == "":
		return nil, errors.New("account_sid is missing")
	case (config.APIKeySID == "") != (config.APIKeySecret == ""), (config.AuthToken == "") == (config.APIKeySID == ""):
		return nil, errors.New("set either auth_token, or both api_key_sid and api_key_secret")
	case config.From == "" && config.MessagingServiceSID == "":
		return nil, errors.New("set from or messaging_service_sid, to say whom the message comes from")
	}
	base := strings.TrimRight(cmp.Or(config.BaseURL, "https://api.twilio.com"), "/")
	if err := config.checkURL(base); err != nil {
		return nil, fmt.Errorf("base_url: %w", err)
	}
	if strings.Contains(base, "?") {
		return nil, errors.New("base_url: it must not have a query")
	}
	return &twilio{
		config:   config,
		endpoint: base + "/2010-04-01/Accounts/" + url.PathEscape(config.AccountSID) + "/Messages.json",
		client:   config.httpClient(),
	}, nil
}

func (t *twilio) Send(ctx context.Context, message Message) error {
	return named("twilio", t.send(ctx, message))
}

func (t *twilio) send(ctx context.Context, message Message) error {
	if err := message.check(); err != nil {
		return err
	}
	form := url.Values{"To": {string(message.To)}, "Body": {message.Text}}
	if t.config.From != "" {
		form.Set("From", t.config.From)
	}
	if t.config.MessagingServiceSID != "" {
		form.Set("MessagingServiceSid", t.config.MessagingServiceSID)
	}
	// Without it, Twilio keeps trying for ten hours.
	if seconds := message.lifeIn(time.Second); seconds > 0 {
		form.Set("ValidityPeriod", strconv.FormatInt(min(seconds, twilioMaxValidity), 10))
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, t.endpoint, strings.NewReader(form.Encode()))
	if err != nil {
		return withoutSecrets(err)
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Header.Set("Accept", "application/json")
	request.SetBasicAuth(cmp.Or(t.config.APIKeySID, t.config.AccountSID), cmp.Or(t.config.APIKeySecret, t.config.AuthToken))

	status, body, err := exchange(t.client, request)
	if err != nil {
		return err
	}
	if status/100 != 2 {
		return twilioRefusal(status, body)
	}
	var created struct {
		SID    string `json:"sid"`
		Status string `json:"status"`
	}
	if json.Unmarshal(body, &created) != nil || created.SID == "" {
		return fmt.Errorf("the reply (HTTP %d) names no message; check base_url", status)
	}
	switch created.Status {
	case "failed", "undelivered", "canceled":
		return fmt.Errorf("the message's status is %s; see the log in Twilio's console", created.Status)
	}
	return nil
}

// Twilio changes its error codes now and then, so they are used only to choose a hint.
var twilioHints = map[int]string{
	21211: "the number is not valid",
	21266: "the number is the sender's own",
	21408: "the account may not send to that country",
	21606: "the account cannot send from that sender",
	21608: "a trial account reaches verified numbers only",
	21610: "the user has opted out, and must text START",
	21614: "the number cannot receive texts",
	21659: "from is not a number of Twilio's, or is a short code of another country",
	21660: "from belongs to another account",
}

// twilioRefusal leaves out Twilio's own wording, which can hold the number.
func twilioRefusal(status int, body []byte) error {
	var reply struct {
		Code int `json:"code"`
	}
	text := fmt.Sprintf("refused with HTTP %d", status)
	if json.Unmarshal(body, &reply) == nil && reply.Code >= 10000 && reply.Code <= 99999 {
		text += fmt.Sprintf(", error %d", reply.Code)
	}
	hint := twilioHints[reply.Code]
	switch status {
	case http.StatusUnauthorized:
		hint = "check account_sid and the token or key"
	case http.StatusTooManyRequests:
		hint = "the account's rate limit is reached"
	}
	if hint != "" {
		text += ": " + hint
	}
	return errors.New(text)
}
