package engine

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// tokenModel is what the issuer should do with codes and tokens, said plainly.
type tokenModel struct {
	*rig
	user  *visitor.Browser
	items []*modelItem
}

// modelFamily is all that came of one authorization.
type modelFamily struct{ revoked bool }

type modelItem struct {
	kind, value    string
	family         *modelFamily
	expires, spent time.Time
	revoked        bool
	successor      string
}

var modelLives = map[string]time.Duration{"code": time.Minute, "access": 10 * time.Minute, "refresh": 30 * time.Minute}

func (m *tokenModel) add(kind, value string, family *modelFamily) {
	m.items = append(m.items, &modelItem{kind: kind, value: value, family: family, expires: m.now().Add(modelLives[kind])})
}

func (m *tokenModel) live(item *modelItem) bool {
	return !item.family.revoked && !item.revoked && item.spent.IsZero() && m.now().Before(item.expires)
}

// remembered says whether a spent code or token is still known. It is for as long
// as what it gave could be live, and a minute more.
func (m *tokenModel) remembered(item *modelItem) bool {
	return !item.spent.IsZero() && m.now().Before(item.expires)
}

// exchange gives a code or a refresh token, whether for the first time or not.
func (m *tokenModel) exchange(item *modelItem) error {
	page := m.refresh(item.value)
	if item.kind == "code" {
		page = m.redeem("trusted", item.value)
	}
	retry := item.kind == "refresh" && !item.family.revoked && !item.spent.IsZero() && m.now().Sub(item.spent) < 10*time.Second
	if want := m.live(item) || retry; (page.Status == 200) != want {
		return fmt.Errorf("exchanging %+v gave %s", item, page.Body)
	} else if !want {
		item.family.revoked = item.family.revoked || m.remembered(item)
		return nil
	}
	got := m.tokensIn(page)
	m.add("access", got.Access, item.family)
	if item.expires = m.now().Add(modelLives["refresh"] + time.Minute); !retry {
		item.spent, item.successor = m.now(), got.Refresh
		m.add("refresh", got.Refresh, item.family)
	} else if got.Refresh != item.successor {
		return errors.New("a retry forked the family")
	}
	return nil
}

func (m *tokenModel) revoke(item *modelItem) {
	m.asTrusted("/revocation", "token", item.value).Expect(200)
	if item.kind == "access" {
		item.revoked = true
	} else if item.kind == "refresh" && (m.live(item) || m.remembered(item)) {
		item.family.revoked = true
	}
}

func (m *tokenModel) step(random *rand.Rand) error {
	// Recent items are the interesting ones.
	var item *modelItem
	if n := len(m.items); n > 0 {
		item = m.items[n-1-random.IntN(1+random.IntN(min(n, 12)))]
	}
	switch choice := random.IntN(100); {
	case choice < 12 || item == nil:
		m.add("code", m.code(m.user, "trusted", "scope", "offline_access"), new(modelFamily))
	case choice < 65 && item.kind != "access":
		return m.exchange(item)
	case choice < 65:
		m.refresh(item.value).Expect(400)
	case choice < 70:
		m.revoke(item)
	case choice < 76:
		m.browser().Post(issuer+"/token", "grant_type", "refresh_token", "refresh_token", item.value, "client_id", "native").Expect(400)
		m.browser().Post(issuer+"/revocation", "token", item.value, "client_id", "native").Expect(200)
	case choice < 77:
		m.must(m.issuer.RevokeConsent(m.t.Context(), m.accountID("alice"), "trusted"))
		for _, item := range m.items {
			item.family.revoked = true
		}
	case choice < 80:
		return errors.Join(m.issuer.Maintain(m.t.Context()), m.sweep(m.t.Context()))
	default:
		m.wait([]time.Duration{time.Second, 5 * time.Second, 5 * time.Second, 10 * time.Second, time.Minute, 10 * time.Minute}[random.IntN(6)])
	}
	return nil
}

func (m *tokenModel) compare(items []*modelItem) error {
	for _, item := range items {
		active := strings.Contains(m.asTrusted("/introspection", "token", item.value).Expect(200).Body, `"active":true`)
		if active != (m.live(item) && item.kind != "code") {
			return fmt.Errorf("active is %v for %+v of %+v", active, item, item.family)
		}
	}
	return nil
}

func TestRandomIssuesRefreshesReplaysAndRevocationsMatchAModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := newRig(t, withLoginSite, withClients, func(c *Config) {
				c.Issuer.Keys.Signing = []string{"ES256"}
				c.Issuer.Lifetimes = oauth.Lifetimes{AccessToken: modelLives["access"], RefreshToken: modelLives["refresh"]}
				c.Lifetime, c.IdleTimeout, c.Issuer.Lifetimes.Session = 1000*time.Hour, 1000*time.Hour, oauth.Forever
			})
			m, random := &tokenModel{rig: r, user: r.loggedIn("alice")}, rand.New(rand.NewPCG(seed, 0))
			for i := range 300 {
				if err := cmp.Or(m.step(random), m.compare(m.items[max(0, len(m.items)-4):])); err != nil {
					t.Fatalf("step %d: %v", i, err)
				}
			}
			r.must(m.compare(m.items))

			r.wait(time.Hour)
			r.must(errors.Join(r.issuer.Maintain(t.Context()), r.sweep(t.Context())))
			if left := r.count("tokens") + r.count("grants") + r.count("sessions") - 1; left != 0 || len(m.items) < 50 {
				t.Errorf("%d rows are left of %d codes and tokens", left, len(m.items))
			}
		})
	}
}
