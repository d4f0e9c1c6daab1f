package oauth

import (
	"crypto/rand"
	"errors"
	"math/big"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	authorizationPending = "authorization_pending"

	deviceLife   = 10 * time.Minute
	pollInterval = 5 * time.Second

	// userCodeLetters spell no words and are hard to mistake (RFC 8628, section 6.1).
	userCodeLetters = "BCDFGHJKLMNPQRSTVWXZ"
	userCodeLength  = 8
)

// pendingDevice is a device that waits for a user's decision. It is stored twice: with its
// flow under the user code, until someone decides, and alone under the device code, to
// answer polls. On approval, the device code is also stored as a token that can be
// redeemed.
type pendingDevice struct {
	UserCode string    `json:"user_code"`
	CodeHash []byte    `json:"code_hash"`
	Expires  time.Time `json:"expires"`
}

func newUserCode() string {
	code := make([]byte, userCodeLength)
	for i := range code {
		n, _ := rand.Int(rand.Reader, big.NewInt(int64(len(userCodeLetters)))) // the reader cannot fail
		code[i] = userCodeLetters[n.Int64()]
	}
	return string(code)
}

func spaced(userCode string) string {
	return userCode[:userCodeLength/2] + "-" + userCode[userCodeLength/2:]
}

// deviceRequests keeps a device's request from its start until a user decides. The
// [authorizer] shows the pages in between, and the [tokenEndpoint] answers the polls.
type deviceRequests struct {
	*settings
	key        secret.Key
	clientAuth *clientAuthenticator
	clients    *clientRegistry
	report     *reporter
	requests   *requestReader
	tokens     *tokenRecords
	values     *valueRecords

	starts, guesses limiter // by address
}

// serveDeviceAuthorization follows RFC 8628, section 3.1.
func (dr *deviceRequests) serveDeviceAuthorization(w http.ResponseWriter, r *http.Request) error {
	ctx, now := r.Context(), dr.config.Now()
	c, form, err := dr.clientAuth.clientRequest(r)
	switch {
	case err != nil:
		return err
	case !dr.allowsGrant(c, GrantDevice):
		return refuse(unauthorized, "the client %s may not use the device grant", c.ID)
	}
	if err := dr.clientAuth.limitStart(r, c); err != nil {
		return err
	}
	// A device's request is stored for minutes, so one address must not be able to fill the
	// limit.
	if dr.usableByAnyone(c) {
		allowed := dr.starts.allow(dr.addressKey(r), now)
		if !allowed {
			return tooMany(ErrFull)
		}
	}
	d, err := dr.newAuthorization(c, GrantDevice, form)
	if err != nil {
		return err
	}
	deviceCode := secret.NewToken()
	device := &pendingDevice{UserCode: newUserCode(), CodeHash: hash(deviceCode), Expires: now.Add(deviceLife)}
	f := &flow{Grant: d.grant, Device: device, authorization: d}
	if err := dr.requests.readDemands(ctx, f, form); err != nil {
		return err
	}
	sealedFlow, flowErr := secret.SealJSON(dr.key.For("device flow"), f)
	sealedDevice, deviceErr := secret.SealJSON(dr.key.For("device"), device)
	if err := errors.Join(flowErr, deviceErr); err != nil {
		return err
	}
	waiting := ValueRecord{Hash: dr.values.hash("user code", device.UserCode), Bucket: c.bucket("device"), Sealed: sealedFlow, Expires: device.Expires}
	if err := dr.config.Store.PutValue(ctx, waiting, maxPending, now); err != nil {
		return tooMany(err)
	}
	// This record lasts longer, so that a late poll gets expired_token. It needs its own
	// limit, since anyone can cancel their request and so free the other record.
	polled := ValueRecord{
		Hash: dr.values.hash("device", c.ID, string(device.CodeHash)), Bucket: c.bucket("polled"), Sealed: sealedDevice, Expires: device.Expires.Add(deviceLife),
	}
	if err := dr.config.Store.PutValue(ctx, polled, 2*maxPending, now); err != nil {
		return tooMany(err)
	}
	page := dr.config.URL + devicePath
	return writeJSON(w, http.StatusOK, claimSet{
		"device_code": deviceCode, "user_code": spaced(device.UserCode),
		"verification_uri": page, "verification_uri_complete": page + "?user_code=" + spaced(device.UserCode),
		"expires_in": int(deviceLife.Seconds()), "interval": int(pollInterval.Seconds()),
	})
}

func (az *authorizer) serveDevicePage(w http.ResponseWriter, r *http.Request) error {
	page := DevicePage{Form: Form{Action: az.path + devicePath}, Status: http.StatusOK, UserCode: r.URL.Query().Get("user_code")}
	if r.Method == http.MethodPost {
		form, err := ownForm(r)
		if err != nil {
			return err
		}
		page.UserCode = form.Get("user_code")
		switch f, err := az.devices.flowOfUserCode(r, page.UserCode); {
		case err == nil:
			return az.begin(w, r, f, true)
		case errors.Is(err, ErrNotFound):
			page.Status, page.Error = http.StatusBadRequest, messages.From(r.Context()).Text("device.wrong_code")
		case errors.Is(err, ErrFull):
			page.Status, page.Error = http.StatusTooManyRequests, messages.From(r.Context()).Text("device.too_many_codes")
		default:
			return err
		}
	}
	if len(page.UserCode) > 4*userCodeLength {
		page.UserCode = ""
	}
	az.config.Pages.ShowDevice(w, r, page)
	return nil
}

func (dr *deviceRequests) flowOfUserCode(r *http.Request, typed string) (*flow, error) {
	now, address := dr.config.Now(), dr.addressKey(r)
	allowed := dr.guesses.allow(address, now)
	if !allowed {
		return nil, ErrFull
	}
	code := strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, typed)
	sealed, err := dr.config.Store.Value(r.Context(), dr.values.hash("user code", code), now)
	if err != nil {
		return nil, err
	}
	dr.guesses.refund(address)
	f, err := secret.OpenJSON[*flow](dr.key.For("device flow"), sealed)
	if err != nil {
		return nil, err
	}
	f.authorization = &authorization{grant: f.Grant}
	f.client, err = dr.clients.find(r.Context(), f.Grant.ClientID)
	return f, err
}

// decide lets only the first decision count.
func (dr *deviceRequests) decide(r *http.Request, f *flow) error {
	now := dr.config.Now()
	gone := refuseUser(invalidRequest, messages.English("device.expired"))
	if !now.Before(f.Device.Expires) {
		return gone // by now the letters may belong to another device
	}
	_, err := dr.config.Store.TakeValue(r.Context(), dr.values.hash("user code", f.Device.UserCode), now)
	if errors.Is(err, ErrNotFound) {
		return gone
	}
	return err
}

func (dr *deviceRequests) approve(w http.ResponseWriter, r *http.Request, f *flow) error {
	now := dr.config.Now()
	record, err := dr.tokens.seal(f.Device.CodeHash, token{Kind: deviceToken, Grant: *f.grant, Issued: now, Expires: f.Device.Expires})
	if err != nil {
		return err
	}
	if err := dr.decide(r, f); err != nil {
		return err
	}
	if err := dr.config.Store.SaveTokens(r.Context(), Issuance{Grant: f.grant.record(f.Device.Expires), Next: record}); err != nil {
		return err
	}
	dr.report.showMessage(w, r, http.StatusOK, messages.New("device.connected_title"), messages.New("device.connected", "Client", f.client.display().Name))
	return nil
}

// deny tells the device of a refusal. After any other failure, the device keeps
// waiting.
func (dr *deviceRequests) deny(w http.ResponseWriter, r *http.Request, f *flow, failure error) error {
	if _, refused := errors.AsType[*refusal](failure); !refused {
		return failure
	}
	if err := dr.decide(r, f); err != nil {
		return err
	}
	if err := dr.values.useOnce(r.Context(), f.Device.Expires, "device denied", string(f.Device.CodeHash)); err != nil {
		return err
	}
	if !errors.Is(failure, errDeclined) {
		return failure
	}
	dr.report.showMessage(w, r, http.StatusOK, messages.New("device.declined_title"), messages.New("device.declined"))
	return nil
}

func (te *tokenEndpoint) grantForDevice(r *http.Request, c *client, form url.Values) (claimSet, error) {
	ctx, now, codeHash := r.Context(), te.config.Now(), string(hash(form.Get("device_code")))
	approved, failure := te.ownToken(r, c, form, deviceToken)
	if failure == nil {
		// From now on, a code that leads to no token is no longer pending.
		if _, err := te.config.Store.TakeValue(ctx, te.values.hash("device", c.ID, codeHash), now); err != nil && !errors.Is(err, ErrNotFound) {
			return nil, err
		}
		return te.redeem(r, c, form, approved)
	}
	if _, refused := errors.AsType[*refusal](failure); !refused {
		return nil, failure
	}
	sealed, err := te.config.Store.Value(ctx, te.values.hash("device", c.ID, codeHash), now)
	if errors.Is(err, ErrNotFound) {
		return nil, failure
	} else if err != nil {
		return nil, err
	}
	device, err := secret.OpenJSON[pendingDevice](te.key.For("device"), sealed)
	if err != nil {
		return nil, err
	}
	switch _, err := te.config.Store.Value(ctx, te.values.hash("device denied", codeHash), now); {
	case err == nil:
		return nil, refuse(accessDenied, "the user declined, or may not use this client")
	case !errors.Is(err, ErrNotFound):
		return nil, err
	case !now.Before(device.Expires):
		return nil, refuse("expired_token", "the device code has expired; ask for a new one")
	}
	allowed := te.polls.allow(codeHash, now)
	if !allowed {
		return nil, refuse("slow_down", "wait longer between polls")
	}
	return nil, refuse(authorizationPending, "the user has not decided yet")
}
