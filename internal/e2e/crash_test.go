package e2e

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// promises are what one visitor has been told. A field is emptied before a request
// that would change it, and set only when the answer has come.
type promises struct {
	user, totpKey, spentTOTP string
	spentCode                string

	session, endedSession []*http.Cookie
	token, revokedToken   string
}

func TestAllThatWasAcknowledgedOutlivesAKill(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.configure(caddyfile(s.anyUser()+machineClient+"second_factor totp\ntotp_drift 2", loginBlock))
	s.start()
	var mu sync.Mutex
	var made []*promises
	for kill := range 4 {
		load := startLoad(t, func(l *load, n int) {
			p := &promises{user: fmt.Sprintf("user%d-%d", kill, n)}
			mu.Lock()
			made = append(made, p)
			mu.Unlock()
			s.gather(visitor.New(l, s.transport()), p, n%2 == 0)
		})
		load.await(int64(4 + kill))
		load.excused.Store(true)
		must(t, s.Process().Kill())
		load.stop()
		s.restart()
	}
	for _, p := range made {
		s.holdTo(p)
	}
}

func (s *server) gather(browser *visitor.Browser, p *promises, thenLeave bool) {
	page := browser.Open(s.fill(loginSite+"/.gatehouse/login")).LogIn(p.user, password)
	key := page.TOTPKey()
	code := s.code(key, 1)
	page.Submit("code", code).Expect(http.StatusOK, "recovery codes")
	session := browser.Cookies(s.fill(loginSite))
	p.totpKey, p.spentTOTP, p.session = key, code, session

	code = s.authorizeMachine(browser)
	token := accessTokenIn(s.redeemAsMachine(browser, code))
	p.spentCode, p.token = code, token
	if !thenLeave {
		return
	}
	p.token = ""
	s.asMachine(browser, "/revocation", "token", token).Expect(http.StatusOK)
	p.revokedToken, p.session = token, nil
	browser.Post(s.fill(loginSite + "/.gatehouse/logout")).Expect(http.StatusOK)
	p.endedSession = session
}

func (s *server) holdTo(p *promises) {
	opens := func(cookies []*http.Cookie) bool {
		browser := s.browser()
		browser.SetCookies(s.fill(loginSite), cookies...)
		return browser.Open(s.fill(loginSite+"/.gatehouse/account")).Expect(http.StatusOK).URL.Path == "/.gatehouse/account"
	}
	if p.session != nil && !opens(p.session) || p.endedSession != nil && opens(p.endedSession) {
		s.t.Errorf("a login or logout of %s was lost", p.user)
	}
	if p.token != "" {
		s.asMachine(s.browser(), "/introspection", "token", p.token).Expect(http.StatusOK, `"active":true`)
	}
	if p.revokedToken != "" {
		s.asMachine(s.browser(), "/introspection", "token", p.revokedToken).Expect(http.StatusOK, `"active":false`)
	}
	if p.spentCode != "" {
		s.redeemAsMachine(s.browser(), p.spentCode).Expect(http.StatusBadRequest, "invalid_grant")
	}
	if p.totpKey != "" {
		s.browser().Open(s.fill(loginSite+"/.gatehouse/login")).LogIn(p.user, password).Expect(http.StatusOK, "Enter your code").
			Submit("code", p.spentTOTP).Expect(http.StatusUnauthorized).
			Submit("code", s.code(p.totpKey, 2)).Expect(http.StatusOK, p.user)
	}
}
