package engine

import (
	"context"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/twofactor/sms"
)

func (r *rig) setNumbers(country string, numbers ...string) {
	r.users.edit("1", func(u *fakeUser) { u.PhoneRegion, u.Phone, u.OtherPhones = country, numbers[0], numbers[1:] })
}

func TestTheUsableNumberIsTextedAsReadInTheUsersCountry(t *testing.T) {
	for name, c := range map[string]struct {
		country string
		numbers []string
		want    sms.Number // "" if none can be texted
	}{
		"a landline first":          {"", []string{"+44 20 7946 0123", "+44 7400 123456"}, "+447400123456"},
		"both with no country code": {"uk", []string{"020 7946 0123", "07400 123456"}, "+447400123456"},
		"valid in both countries":   {"IT", []string{"312 345 6789"}, "+393123456789"},
		"not a number at home":      {"FR", []string{"(202) 555-0143"}, aliceNumber},
		"no known country":          {"Narnia", []string{"(202) 555-0143"}, aliceNumber},
		"a landline at home":        {"GB", []string{"2079460123"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			r, n := textRig(t)
			r.setNumbers(c.country, c.numbers...)
			page := r.try("alice", rightPassword)
			if c.want == "" {
				if page.Expect(401, "no mobile number"); len(n.sent) > 0 {
					t.Errorf("%s was texted", n.last().To)
				}
				return
			}
			if page.Submit("code", n.code()).Expect(200, "user=alice;"); n.last().To != c.want {
				t.Errorf("%s was texted", n.last().To)
			}
		})
	}
}

func TestThePinnedNumberStaysInUseWhileItIsListed(t *testing.T) {
	r, n := textRig(t)
	r.setNumbers("", "312 345 6789")
	r.try("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;")
	r.wait(time.Minute)
	r.setNumbers("IT", otherNumber, "312 345 6789")
	if r.try("alice", rightPassword).Submit("code", n.code()).Expect(200, "user=alice;"); n.last().To != "+13123456789" {
		t.Errorf("%s was texted", n.last().To)
	}
}

func TestAHookThatClearsTheNumberClearsTheOthersToo(t *testing.T) {
	r, n := textRig(t)
	r.setNumbers("", aliceNumber, otherNumber)
	r.reload(func(c *Config) {
		c.Hooks = []delegate.Hooks{{Name: "own", AfterBackend: func(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			user.Phone = ""
			return user, nil
		}}}
	})
	if r.try("alice", rightPassword).Expect(401); len(n.sent) > 0 {
		t.Errorf("%s was texted", n.last().To)
	}
}
