package engine

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"
)

func FuzzNoFormOrLinkFinishesALoginThatLacksItsCode(f *testing.F) {
	pages := []string{"login", "logout", "ticket", "account", "account/factor", "account/password", "account/token", "recovery-codes", "setup"}
	f.Add(uint8(0), "next=%2F%2Fevil.example&add=totp&since=1&factor=sms", "code=x&trust=on")
	f.Add(uint8(0), "next=https%3A%2F%2Fcrm.example.net%2F&bind=x&retry&invitation=x", "username=alice&password=correct+horse&attempts=255")
	f.Add(uint8(0), "", "method=recovery_code&resend=1&phone=%2B1&credential=%7B%7D")
	f.Add(uint8(5), "ticket=x", "cancel=1&provider=x&new_password=a&confirm_password=a")
	r := buildRig(f, withTOTP, withLoginSite)
	phone, _ := r.enrolled("alice")
	f.Fuzz(func(t *testing.T, page uint8, query, form string) {
		r.t = t
		r.wait(time.Hour) // for the limit on the address
		r.must(r.Admin.Unlock(t.Context(), "test", "alice"))
		fields, _ := url.ParseQuery(form) // what can be read is enough
		parameters, _ := url.ParseQuery(query)
		if code := fields.Get("code"); strings.Contains(code, phone.codeAt(0)) || len(query) > 4<<10 {
			t.Skip()
		}
		b := r.browser()
		b.Open(wiki).LogIn("alice", rightPassword).Expect(200, "Enter your code")
		r.hits.Store(0)
		address := loginSite + "/.gatehouse/" + pages[int(page)%len(pages)] + "?" + parameters.Encode()
		for _, method := range []string{http.MethodPost, http.MethodGet} {
			got := b.Send(method, address, fields, "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Site", "same-origin")
			if origin := "https://" + got.URL.Host; got.Status >= 500 || origin != loginSite && origin != wiki && origin != crm {
				t.Errorf("%s got %d at %s", method, got.Status, got.URL)
			}
		}
		if b.Open(wiki); r.hits.Load() != 0 {
			t.Error("a request reached the application")
		}
	})
}
