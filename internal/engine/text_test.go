package engine

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

const (
	aliceNumber = "+12025550143"
	otherNumber = "+12025550188"
)

// network stands in for a gateway. Real ones are tested in twofactor/sms and internal/e2e.
type network struct {
	mu      sync.Mutex
	sent    []sms.Message
	failure error
}

func (n *network) Send(_ context.Context, message sms.Message) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.failure == nil {
		n.sent = append(n.sent, message)
	}
	return n.failure
}

func (n *network) last() sms.Message { return n.sent[len(n.sent)-1] }

func (n *network) code() string { return n.last().Text[strings.LastIndex(n.last().Text, "#")+1:] }

func textRig(t *testing.T, methods ...mfa.Method) (*rig, *network) {
	n := new(network)
	r := newRig(t, withTOTP, func(c *Config) {
		c.Policy.Methods, c.Texts.Sender, c.Texts.Region = mfa.MethodsOf(append(methods, mfa.SMS)...), n, "US"
	})
	r.setNumber("(202) 555-0143")
	return r, n
}

func (r *rig) setNumber(number string) {
	r.users.edit("1", func(u *fakeUser) { u.Phone, u.PhoneOrigin = number, "mobile" })
}

func TestTextedCodeIsBoundToItsLoginAndShortLived(t *testing.T) {
	r, n := textRig(t)
	page := r.try("alice", rightPassword).Expect(200, "We texted a code", "43")
	first := n.code()
	if m := n.last(); m.To != aliceNumber || m.Life != 5*time.Minute || strings.Contains(page.Body, "5550143") ||
		!regexp.MustCompile(`^\d{6} is your Gatehouse code. It works for 5 minutes\..*\n\n@wiki.example.org #\d{6}$`).MatchString(m.Text) {
		t.Errorf("the message is %+v", m)
	}
	r.wait(30 * time.Second)
	other := r.try("alice", rightPassword)
	if first != n.code() {
		other = other.Submit("code", first).Expect(401)
	}

	r.wait(4*time.Minute + 30*time.Second)
	page.Submit("code", first).Expect(401)
	r.expectAudit("login_refused alice invalid_credentials the texted code has expired")
	r.wait(30*time.Second - time.Millisecond)
	other.Submit("code", n.code()[:3]+" "+n.code()[3:]).Expect(200, "user=alice;")
	r.expectAudit("login alice password, sms")
	if log := r.logged(); strings.Contains(log, "5550143") || strings.Contains(log, "="+n.code()) {
		t.Errorf("the log holds the number or the code:\n%s", log)
	}
}

func TestTextedCodeWorksOnceAmongParallelRequests(t *testing.T) {
	r, n := textRig(t)
	b := r.browser()
	page := b.Open(wiki).LogIn("alice", rightPassword)
	copies := make([]*visitor.Browser, 50)
	for i := range copies {
		copies[i] = b.Clone(wiki)
	}
	if worked := together(50, func(i int) bool { return copies[i].Post(page.URL.String(), "code", n.code()).Status == 200 }); worked != 1 {
		t.Errorf("the code worked %d times", worked)
	}
}

func TestFailedSendSaysSoAndOffersAnotherTry(t *testing.T) {
	r, n := textRig(t)
	n.failure = errors.New("the gateway answered 401")
	page := r.try("alice", rightPassword).Expect(200, "could not text you")
	r.expectAudit("sms_failed alice the gateway answered 401")
	if strings.Contains(page.Body, `id="code"`) {
		t.Error("the page waits for a code that was not sent")
	}
	n.failure = nil
	page.Submit("resend", "1").Submit("code", n.code()).Expect(200, "user=alice;")
}

func TestResendingWaitsAndKeepsTheCountOfWrongCodes(t *testing.T) {
	r, n := textRig(t)
	page := r.try("alice", rightPassword)
	for range 4 {
		page = page.Submit("code", "x")
	}
	r.wait(30*time.Second - time.Millisecond)
	page = page.Submit("resend", "1").Expect(200, "Wait a little")
	r.wait(time.Millisecond)
	if page = page.Submit("resend", "1"); len(n.sent) != 2 {
		t.Fatalf("%d texts were sent, want 2", len(n.sent))
	}
	page.Submit("code", "x").Submit("code", n.code()).Expect(401)
	r.expectAudit("login_refused alice account_locked")
}

func TestTextsAreCapped(t *testing.T) {
	r, n := textRig(t)
	r.reload(func(c *Config) { c.Texts.PerAccount, c.Texts.PerNumber, c.Texts.Overall = 2, 3, 4 })
	for i, number := range []string{aliceNumber, otherNumber} {
		r.users.add(fmt.Sprint("u", i), fmt.Sprint("user", i))
		r.users.edit(fmt.Sprint("u", i), func(u *fakeUser) { u.Phone = number })
	}
	for _, step := range [][2]string{
		{"alice", ""}, {"alice", ""}, {"alice", "for this account"}, {"user0", ""}, {"user0", "to this number"}, {"user1", ""}, {"user1", "in all"},
	} {
		r.wait(time.Minute)
		if page := r.try(step[0], rightPassword); step[1] != "" {
			page.Expect(200, "Too many codes")
			r.expectAudit("sms_failed " + step[0] + " too many texts in an hour " + step[1])
		}
	}
	r.wait(time.Hour)
	if r.try("alice", rightPassword); len(n.sent) != 5 {
		t.Errorf("%d texts were sent, want 5", len(n.sent))
	}
}

func TestLoginIsRefusedWhenTheOnlyFactorCannotBeTexted(t *testing.T) {
	r, n := textRig(t)
	r.reload(func(c *Config) { c.Texts.Countries = []string{"US"} })
	for _, number := range []string{"", "ask reception", "+44 7400 123456"} {
		r.setNumber(number)
		r.try("alice", rightPassword).Expect(401, "no mobile number")
		r.expectAudit("login_refused alice access_denied SMS is the only second factor")
	}
	if r.count(`audit WHERE kind = 'phone_unreadable' AND detail LIKE 'the number in mobile %'`) != 2 {
		t.Error("the unreadable numbers were not audited with their attribute")
	}
	r.setNumber(aliceNumber)
	n.failure = sms.ErrNoProvider
	r.try("alice", rightPassword).Expect(401, "phone provider")
	if r.hits.Load() != 0 {
		t.Error("a request reached the application")
	}
}

func TestNumberCountsAsAFactorAndIsPinned(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	page := r.try("alice", rightPassword).Submit("code", "x")
	if strings.Contains(page.Body, "authenticator") {
		t.Error("a password alone is offered an enrolment")
	}
	page.Submit("code", n.code()).Expect(200, "user=alice;")

	for _, number := range []string{"", "ask reception"} {
		r.setNumber(number)
		r.try("alice", rightPassword).Expect(401, "cannot be used at the moment")
		r.expectAudit("login_refused alice access_denied the user's phone number is gone")
	}
	r.setNumber(otherNumber)
	r.try("alice", rightPassword).Expect(401, "has changed")
	if len(n.sent) != 1 {
		t.Fatal("the changed number was texted")
	}
	approved, err := r.Admin.ApprovePhone(t.Context(), "test", "alice")
	r.must(err)
	if r.try("alice", rightPassword).Expect(200, "We texted").Submit("code", n.code()).Expect(200); n.last().To != otherNumber || approved != otherNumber {
		t.Errorf("the code went to %s", n.last().To)
	}

	r.setNumber(aliceNumber)
	r.reload(func(c *Config) { c.Texts.TrustBackend = true })
	if r.try("alice", rightPassword); n.last().To != aliceNumber {
		t.Errorf("with a trusted attribute the code went to %s", n.last().To)
	}
}

func TestNumberThatAppearsLaterCannotGetPastAnApp(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.setNumber("")
	p, _ := r.enrolled("alice")
	r.setNumber(otherNumber)

	b := r.browser()
	page := b.Open(wiki).LogIn("alice", rightPassword)
	if b.Post(page.URL.String(), "method", "sms"); len(n.sent) != 0 {
		t.Fatal("the number was texted on the strength of the password")
	}
	page.Submit("code", p.code())
	b.Open(wiki+"/.gatehouse/account").Follow("Get codes at "+sms.Number(otherNumber).Masked()).Submit("code", n.code()).Expect(200, "Your account")

	r.wait(time.Minute)
	r.try("alice", rightPassword).Submit("method", "sms").Submit("code", n.code()).Expect(200, "user=alice;")
}

func TestUserCanRegisterANumberWhereAllowed(t *testing.T) {
	r, n := textRig(t)
	r.reload(func(c *Config) { c.Texts.SelfRegister = true })
	page := r.try("bob", rightPassword).Submit("phone", "12").Expect(422, `value="12"`).Submit("phone", "202.555.0188")
	if page = page.Submit("code", "x").Expect(401); r.count("factors") != 0 {
		t.Fatal("the number counts before it is confirmed")
	}
	code := n.code()
	page = page.Submit("phone", aliceNumber).Expect(200, "Wait a little") // the first code must not confirm this one
	r.wait(30 * time.Second)
	if page = page.Submit("resend", "1"); code != n.code() {
		page = page.Submit("code", code).Expect(401)
	}
	page.Submit("code", n.code()).Expect(200, "recovery codes").Submit().Expect(200, "user=bob;")

	r.wait(30 * time.Second)
	if r.try("bob", rightPassword).Submit("code", n.code()).Expect(200, "user=bob;"); n.last().To != aliceNumber {
		t.Errorf("the code went to %s", n.last().To)
	}
}

func TestPlaceThatRefusesTextsCannotBeReachedThroughOne(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.rules["/admin"] = &gate.Rule{SecondFactor: true, Methods: mfa.MethodsOf(mfa.TOTP)}
	b := r.browser()
	b.Open(wiki).LogIn("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
	b.Fetch(wiki + "/admin").Expect(401)
	p, page := r.enrol(b.Open(wiki + "/admin"))
	page.Expect(200, "user=alice;")

	// Now someone has the password and the number, but not the app.
	thief := r.browser()
	thief.Open(wiki).LogIn("alice", rightPassword).Submit("method", "sms").Submit("code", n.code()).Expect(200, "user=alice;")
	for _, path := range []string{"/admin", "/.gatehouse/login?add=totp", "/.gatehouse/account/recovery-codes"} {
		if page = thief.Open(wiki+path).Expect(200, "Open your authenticator app"); strings.Contains(page.Body, "by text") {
			t.Errorf("%s offers a text", path)
		}
	}
	page.Submit("code", p.code()).Expect(200, "New recovery codes")
}

func TestHookShapesOrDeliversTheCode(t *testing.T) {
	r, n := textRig(t)
	use := func(hook func(delegate.Token) (delegate.Token, error)) *visitor.Page {
		r.reload(withHooks(delegate.Hooks{SendToken: func(_ context.Context, _ delegate.Attempt, _ delegate.Properties, token delegate.Token) (delegate.Token, error) {
			return hook(token)
		}}), func(c *Config) {
			c.Texts.Messages = map[string]string{wiki: "{application}: {code}", "": "other {code}"}
		})
		return r.try("alice", rightPassword)
	}
	page := use(func(token delegate.Token) (delegate.Token, error) { return token.WithFormat("abcdefgh", 8) })
	if !regexp.MustCompile(`^wiki.example.org: [A-H]{8}\n`).MatchString(n.last().Text) {
		t.Errorf("the text is %q", n.last().Text)
	}
	page.Submit("code", strings.ToLower(n.code())).Expect(200, "user=alice;")

	var delivered string
	page = use(func(token delegate.Token) (delegate.Token, error) {
		delivered, token.Delivered = token.Code(), true
		return token, nil
	})
	page.Submit("code", delivered).Expect(200, "user=alice;")
	use(func(token delegate.Token) (delegate.Token, error) { return token.WithFormat("0123456789", 5) }).Expect(503)
	use(func(token delegate.Token) (delegate.Token, error) { return token.WithFormat("aAbBcC", 12) }).Expect(503)
	use(func(delegate.Token) (delegate.Token, error) { return delegate.Token{Delivered: true}, nil }).Expect(503)
	if len(n.sent) != 1 {
		t.Errorf("%d texts were sent, want 1", len(n.sent))
	}
}

func TestTheConsoleApprovesOnlyTheNumberThatItShowed(t *testing.T) {
	r, n := textRig(t, mfa.TOTP)
	r.reload(withConsole, func(c *Config) { c.Policy.TrustLife = 24 * time.Hour })
	r.staff()
	old := r.browser()
	old.Open(wiki).LogIn("alice", rightPassword).Expect(200, "We texted").Submit("code", n.code(), "trust", "1").Expect(200, "user=alice;")
	old.Post(loginSite + "/.gatehouse/logout")
	changeTo := func(number string) {
		r.setNumber(number)
		r.browser().Open(wiki).LogIn("alice", rightPassword).Expect(401, "has changed")
	}
	// All three end alike.
	changeTo("+12125550143")
	desk := r.operator("desk")
	question := desk.get("/user/approve-phone?id=alice").Expect(200, "12125550143.", "12025550143,")
	changeTo("+13125550143")
	desk.do("approve-phone", "alice").Expect(200, "Nothing was approved")
	question = question.Submit().Expect(200, "Nothing was approved", "13125550143.")
	question.Submit().Expect(200, "Codes now go to the new number")
	if old.Open(wiki).LogIn("alice", rightPassword).Expect(200, "We texted"); n.last().To != "+13125550143" {
		t.Errorf("the text went to %s", n.last().To)
	}
}
