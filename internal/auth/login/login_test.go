package login_test

import (
	"cmp"
	"errors"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/authtest"
)

var everyone = auth.Policy{Terms: admission.Terms{Everyone: true}}

// browser keeps the cookies of a login, and the latest answer.
type browser struct {
	*authtest.World
	t *testing.T

	request login.Request
	status  login.Status
	err     error
}

func newBrowser(t *testing.T, policy auth.Policy) *browser {
	t.Parallel()
	return &browser{World: authtest.New(t, policy), t: t, request: authtest.Request()}
}

func (b *browser) another() *browser {
	return &browser{World: b.World, t: b.t, request: authtest.Request()}
}

func (b *browser) got(status login.Status, err error) *browser {
	r := &b.request
	r.SessionCookie, r.LoginCookie = cmp.Or(status.Set.Session, r.SessionCookie), cmp.Or(status.Set.Login, r.LoginCookie)
	r.BrowserCookie, r.TrustCookie = cmp.Or(status.Set.Browser, r.BrowserCookie), cmp.Or(status.Set.Trust, r.TrustCookie)
	b.status, b.err = status, err
	return b
}

func (b *browser) reload() *browser { return b.got(b.Logins.Status(b.t.Context(), b.request)) }

func (b *browser) password(password string) *browser {
	return b.got(b.Logins.SubmitPassword(b.t.Context(), b.request, delegate.Credentials{Username: authtest.Username, Password: password}))
}

func (b *browser) answer(code string) *browser {
	return b.got(b.Logins.SubmitAnswer(b.t.Context(), b.request, login.Answer{Answer: verifier.Answer{Code: code}, Trust: true}))
}

// code is what an app with the key shows now.
func (b *browser) code(key string) string {
	code, err := totp.GenerateCode(key, b.Now())
	if err != nil {
		b.t.Fatal(err)
	}
	return code
}

// enrol logs in for the first time, and returns the app's key.
func (b *browser) enrol() string {
	b.t.Helper()
	key := b.password(authtest.Password).at(login.AskEnrolment).status.Prompt.Key
	b.answer(b.code(key)).at(login.Done)
	b.Wait(time.Minute)
	return key
}

func (b *browser) at(step login.Step) *browser {
	b.t.Helper()
	if b.err != nil || b.status.Step != step {
		b.t.Fatalf("at step %d with the error %v, want step %d", b.status.Step, b.err, step)
	}
	if opened := b.status.Session != nil; opened != (step == login.Done) || !opened && b.status.Set.Session != "" {
		b.t.Fatalf("step %d came with %+v", step, b.status)
	}
	return b
}

func (b *browser) refused(reason delegate.Reason) {
	b.t.Helper()
	if delegate.ReasonOf(b.err) != reason {
		b.t.Fatalf("got %v, want the refusal %s", b.err, reason)
	}
}

func (b *browser) outOfStep() {
	b.t.Helper()
	if !errors.Is(b.err, login.ErrOutOfStep) {
		b.t.Fatalf("got step %d and the error %v, want ErrOutOfStep", b.status.Step, b.err)
	}
}

func TestAPasswordOpensASessionUntilTheLogout(t *testing.T) {
	b := newBrowser(t, auth.Policy{})
	b.reload().at(login.AskFirstFactor)
	b.password("wrong").refused(delegate.InvalidPassword)
	b.password(authtest.Password).at(login.Done).reload().at(login.Done)
	if err := b.Logins.Logout(t.Context(), b.request); err != nil {
		t.Fatal(err)
	}
	b.reload().at(login.AskFirstFactor)
}

func TestAnOutageIsNoRefusal(t *testing.T) {
	b := newBrowser(t, auth.Policy{})
	b.Backend.Err = errors.New("connection refused")
	if b.password(authtest.Password).err == nil || delegate.ReasonOf(b.err) != "" {
		t.Errorf("got %v", b.err)
	}
}

func TestAStrangersGuessesLeaveAKnownBrowserAlone(t *testing.T) {
	owner := newBrowser(t, auth.Policy{})
	owner.password(authtest.Password).at(login.Done)
	stranger := owner.another()
	for range authtest.WrongPasswords {
		stranger.password("wrong").refused(delegate.InvalidPassword)
	}
	stranger.password(authtest.Password).refused(delegate.AccountLocked)
	owner.password(authtest.Password).at(login.Done)
}

func TestEachCodeWorksOnce(t *testing.T) {
	first := newBrowser(t, everyone)
	key := first.enrol()
	for _, code := range []string{first.code(key), first.status.RecoveryCodes[0]} {
		first.another().password(authtest.Password).at(login.AskSecondFactor).answer(code).at(login.Done)
		first.another().password(authtest.Password).answer(code).refused(delegate.InvalidCredentials)
	}
}

func TestAnAnswerWithACredentialIsAPasskeyOnEveryPage(t *testing.T) {
	first := newBrowser(t, everyone)
	first.enrol()
	code := first.status.RecoveryCodes[0]
	b := first.another().password(authtest.Password)
	for _, page := range []mfa.Method{mfa.TOTP, mfa.RecoveryCode} {
		b.got(b.Logins.Choose(t.Context(), b.request, page)).at(login.AskSecondFactor)
		both := login.Answer{Answer: verifier.Answer{Code: code, Credential: "{}"}}
		b.got(b.Logins.SubmitAnswer(t.Context(), b.request, both)).refused(delegate.InvalidCredentials)
	}
	b.answer(code).at(login.Done)
}

func TestEachStepWorksOnce(t *testing.T) {
	b := newBrowser(t, everyone)
	key := b.enrol()
	owner := b.another().password(authtest.Password)
	thief := b.another()
	thief.request.LoginCookie = owner.request.LoginCookie
	owner.answer(b.code(key)).at(login.Done)
	b.Wait(time.Minute)
	thief.answer(b.code(key)).outOfStep()
}

func TestALoginHoldsForOneOriginAndAQuarterOfAnHour(t *testing.T) {
	b := newBrowser(t, everyone)
	key := b.password(authtest.Password).status.Prompt.Key
	b.request.Origin = "https://crm.example.net"
	b.answer(b.code(key)).outOfStep()

	b.request.Origin = authtest.Origin
	b.Wait(15*time.Minute - time.Second)
	b.reload().at(login.AskEnrolment)
	b.Wait(time.Second)
	b.answer(b.code(key)).outOfStep()
}

func TestAnEarlierLoginCannotEnrolPastANewFactor(t *testing.T) {
	thief := newBrowser(t, everyone)
	key := thief.password(authtest.Password).at(login.AskEnrolment).status.Prompt.Key
	thief.another().enrol()
	thief.answer(thief.code(key)).refused(delegate.InvalidCredentials)
	thief.reload().at(login.AskSecondFactor)
}

func TestTheKeyToEnrolSurvivesANewStart(t *testing.T) {
	b := newBrowser(t, everyone)
	key := b.password(authtest.Password).status.Prompt.Key
	if b.password(authtest.Password).status.Prompt.Key != key || b.another().password(authtest.Password).status.Prompt.Key == key {
		t.Error("the same browser should see the same key, and another one another")
	}
}

func TestAStepUpAsksOnlyForWhatIsLacking(t *testing.T) {
	b := newBrowser(t, auth.Policy{})
	b.request.Need.SecondFactor = true
	key := b.enrol()

	b = b.another()
	weak := b.password(authtest.Password).at(login.Done).status.Set.Session
	b.request.Need.SecondFactor = true
	b.reload().at(login.AskSecondFactor).answer(b.code(key)).at(login.Done)
	if _, err := b.Sessions.Find(t.Context(), weak, authtest.Origin); !errors.Is(err, session.ErrNone) {
		t.Errorf("the cookie from before the step-up: %v", err)
	}
	b.Wait(time.Minute)
	b.request.Need.Since = b.Now()
	b.reload().at(login.AskFirstFactor)
}

func TestAnExpiredPasswordIsChangedAfterTheSecondFactor(t *testing.T) {
	b := newBrowser(t, everyone)
	key := b.enrol()
	b.Backend.Expired = true
	b = b.another().password(authtest.Password).at(login.AskSecondFactor)
	b.got(b.Logins.SubmitNewPassword(t.Context(), b.request, "too early")).outOfStep()
	b.answer(b.code(key)).at(login.AskNewPassword)
	b.got(b.Logins.SubmitNewPassword(t.Context(), b.request, "battery staple")).at(login.Done)
	b.another().password("battery staple").at(login.AskSecondFactor)
}

func TestATrustedBrowserSkipsTheFactorForAWhile(t *testing.T) {
	policy := everyone
	policy.TrustLife = 48 * time.Hour
	b := newBrowser(t, policy)
	key := b.enrol()
	b = b.another().password(authtest.Password).answer(b.code(key)).at(login.Done)
	b.Wait(47 * time.Hour)
	b.request.SessionCookie = ""
	b.password(authtest.Password).at(login.Done)
	b.Wait(time.Hour)
	b.request.SessionCookie = ""
	b.password(authtest.Password).at(login.AskSecondFactor)
}

func TestAnEnrolmentLinkWorksOnceForItsUser(t *testing.T) {
	policy := everyone
	policy.LinksOnly = true
	b := newBrowser(t, policy)
	issue := func(name string) string {
		token, err := b.Links.Issue(t.Context(), enrolment.User{Username: name}, "test")
		if err != nil {
			t.Fatal(err)
		}
		return token
	}
	for _, token := range []string{"", issue("bob")} {
		b.request.EnrolmentLink = token
		b.password(authtest.Password).refused(delegate.AccessDenied)
	}
	b.request.EnrolmentLink = issue(authtest.Username)
	b.enrol()
	if valid, err := b.Links.Valid(t.Context(), enrolment.User{Username: authtest.Username}, b.request.EnrolmentLink); valid || err != nil {
		t.Errorf("after its use, the link is valid: %t, %v", valid, err)
	}
}

func TestAFactorOfAnUnknownKindIsNotReplacedByAPassword(t *testing.T) {
	b := newBrowser(t, auth.Policy{})
	accountID := b.password(authtest.Password).at(login.Done).status.Session.Principal.Subject()
	if err := b.Store.AddFactor(t.Context(), mfa.Factor{ID: "1", AccountID: accountID, Method: "of a later release", Sealed: []byte{1}}, 0, false); err != nil {
		t.Fatal(err)
	}
	b.request.Need.SecondFactor = true
	b.password(authtest.Password).refused(delegate.AccessDenied)
}

func TestADirectLoginNeedsTheCodeWithThePassword(t *testing.T) {
	b := newBrowser(t, everyone)
	key := b.enrol()
	direct := func(otp string) (*session.Session, error) {
		r := login.DirectRequest{Request: b.request.Request, Username: authtest.Username, Password: authtest.Password, OTP: otp, Expires: b.Now().Add(time.Hour)}
		r.Service = delegate.PasswordGrant
		return b.Direct.ByPassword(t.Context(), r)
	}
	for otp, want := range map[string]delegate.Reason{"": delegate.AccessDenied, "wrong": delegate.InvalidCredentials, b.status.RecoveryCodes[0]: delegate.InvalidCredentials} {
		if _, err := direct(otp); delegate.ReasonOf(err) != want {
			t.Errorf("with the code %q: got %v, want %s", otp, err, want)
		}
	}
	opened, err := direct(b.code(key))
	if err != nil || !opened.Detached() || opened.Proof.String() != "password, totp" {
		t.Errorf("got %+v, %v", opened, err)
	}
}
