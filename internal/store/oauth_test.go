package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/oauth"
	"github.com/gatehouse-auth/gatehouse/oauth/memstore"
)

var epoch = time.UnixMilli(1_800_000_000_000)

// issuerStore is a store under test, in which the user "u" exists.
type issuerStore struct {
	oauth.Store
	t *testing.T
}

// onIssuerStores holds this store and the one in memory to one contract.
func onIssuerStores(t *testing.T, test func(ctx context.Context, s issuerStore)) {
	t.Run("memory", func(t *testing.T) { test(t.Context(), issuerStore{memstore.New(), t}) })
	t.Run("sql", func(t *testing.T) {
		s := open(t, testenv.NewStore(t))
		defer s.Close()
		_, err := s.exec(t.Context(), `INSERT INTO accounts (id, backend, backend_id, result, checked_at) VALUES ('u', 'b', 'u', '{}', 0)`)
		if err != nil {
			t.Fatal(err)
		}
		test(t.Context(), issuerStore{s.Issuer(), t})
	})
}

func (s issuerStore) is(got, want error) {
	s.t.Helper()
	if !errors.Is(got, want) {
		s.t.Fatalf("got %v, want %v", got, want)
	}
}

// gave compares the results of a call as they print.
func (s issuerStore) gave(want string) func(results ...any) {
	return func(results ...any) {
		s.t.Helper()
		if got := strings.TrimSpace(fmt.Sprintln(results...)); got != want {
			s.t.Fatalf("got %s, want %s", got, want)
		}
	}
}

func (s issuerStore) holds(name string, at time.Time) bool {
	_, err := s.Token(s.t.Context(), []byte(name), at)
	return err == nil
}

func tokenNamed(name string) *oauth.TokenRecord {
	return &oauth.TokenRecord{Hash: []byte(name), Sealed: []byte("sealed"), Expires: epoch.Add(time.Minute)}
}

func TestTokensAreExchangedAtomically(t *testing.T) {
	onIssuerStores(t, func(ctx context.Context, s issuerStore) {
		grant := oauth.GrantRecord{ID: "g", Subject: "u", ClientID: "c", Expires: epoch.Add(time.Minute)}
		s.is(s.SaveTokens(ctx, oauth.Issuance{Grant: grant, Next: tokenNamed("code")}), nil)
		s.is(s.SaveTokens(ctx, oauth.Issuance{Access: tokenNamed("own")}), nil)
		grant.Expires, grant.HeldSession = epoch.Add(time.Hour), "held"
		exchange := func(access string, retryAfter time.Time) error {
			return s.SaveTokens(ctx, oauth.Issuance{
				Grant: grant, Spends: []byte("code"), Now: epoch, RetryAfter: retryAfter, Access: tokenNamed(access), Next: tokenNamed("refresh"),
			})
		}
		s.gave("true false")(exchange("own", time.Time{}) != nil, s.holds("refresh", epoch))
		s.is(exchange("a1", time.Time{}), nil)
		s.is(exchange("a2", time.Time{}), oauth.ErrUsed)
		s.is(exchange("a2", epoch), oauth.ErrUsed)
		s.is(exchange("a3", epoch.Add(-time.Millisecond)), nil)
		s.gave("true false true")(s.holds("a1", epoch), s.holds("a2", epoch), s.holds("a3", epoch))

		s.is(s.DeleteToken(ctx, []byte("a3")), nil)
		s.gave("false true false")(s.holds("a3", epoch), s.holds("own", epoch), s.holds("a1", epoch.Add(time.Minute)))
		s.is(s.DeleteExpired(ctx, epoch.Add(time.Minute)), nil)
		s.gave("false true")(s.holds("own", epoch), s.holds("code", epoch.Add(time.Minute)))
		s.gave("held <nil>")(s.DeleteGrant(ctx, "g"))
		s.gave("<nil>")(s.DeleteGrant(ctx, "g"))
		s.is(exchange("a4", epoch.Add(-time.Hour)), oauth.ErrUsed)
	})
}

func TestConsentsAndClientsTakeTheirGrantsWithThem(t *testing.T) {
	onIssuerStores(t, func(ctx context.Context, s issuerStore) {
		for i, id := range []string{"a", "b"} {
			s.is(s.AddClient(ctx, oauth.ClientRecord{ID: id, SelfRegistered: i == 1, Sealed: []byte{1}}, 1), nil)
			s.is(s.AddConsent(ctx, "u", oauth.ConsentRecord{ClientID: id, Items: []string{"x"}, Since: epoch}), nil)
			s.is(s.AddConsent(ctx, "u", oauth.ConsentRecord{ClientID: id, Items: []string{"x", "y"}, Since: epoch.Add(time.Hour)}), nil)
			grant := oauth.GrantRecord{ID: id, Subject: "u", ClientID: id, HeldSession: "held-" + id, Expires: epoch.Add(time.Hour)}
			s.is(s.SaveTokens(ctx, oauth.Issuance{Grant: grant, Access: tokenNamed(id)}), nil)
		}
		s.is(s.AddClient(ctx, oauth.ClientRecord{ID: "c", SelfRegistered: true, Sealed: []byte{1}}, 1), oauth.ErrFull)
		s.is(s.ReplaceClient(ctx, oauth.ClientRecord{ID: "a", Sealed: []byte{2}}), nil)
		s.is(s.ReplaceClient(ctx, oauth.ClientRecord{ID: "a", Sealed: []byte{3}}), oauth.ErrNotFound)
		s.gave("[{a 1 false [2]} {b 0 true [1]}] <nil>")(s.Clients(ctx))

		s.gave("[held-a] <nil>")(s.DeleteConsent(ctx, "u", "a"))
		s.gave(fmt.Sprintf("[{b [x y] %v}] <nil>", epoch))(s.Consents(ctx, "u"))
		s.gave("false true")(s.holds("a", epoch), s.holds("b", epoch))
		s.gave("[held-b] <nil>")(s.DeleteClient(ctx, "b"))
		s.gave("[] oauth: not found")(s.DeleteClient(ctx, "b"))
		s.gave("[] <nil>")(s.Consents(ctx, "u"))
		s.gave("false")(s.holds("b", epoch))
	})
}

func TestValuesAreUniqueLimitedAndTakenOnce(t *testing.T) {
	onIssuerStores(t, func(ctx context.Context, s issuerStore) {
		put := func(name, bucket string, limit int, now time.Time) error {
			return s.PutValue(ctx, oauth.ValueRecord{Hash: []byte(name), Bucket: bucket, Sealed: []byte{7}, Expires: now.Add(time.Minute)}, limit, now)
		}
		later := epoch.Add(time.Minute)
		s.gave("<nil> oauth: already used <nil>")(put("once", "", 0, epoch), put("once", "", 0, epoch), put("once", "", 0, later))
		s.gave("<nil> oauth: too many records <nil> <nil>")(put("a", "x", 1, epoch), put("b", "x", 1, epoch), put("b", "y", 1, epoch), put("c", "x", 1, later))
		s.gave("[] oauth: not found")(s.Value(ctx, []byte("b"), later))
		s.gave("[7] <nil>")(s.TakeValue(ctx, []byte("c"), later))
		s.gave("[] oauth: not found")(s.TakeValue(ctx, []byte("c"), later))

		s.gave("[] 0 <nil>")(s.Keys(ctx))
		for _, version := range []int64{0, 1} {
			s.gave("true <nil>")(s.ReplaceKeys(ctx, []byte{1}, version))
			s.gave("false <nil>")(s.ReplaceKeys(ctx, []byte{2}, version))
		}
		s.gave("[1] 2 <nil>")(s.Keys(ctx))
	})
}

func TestALogoutIsClaimedByOneNodeAtATime(t *testing.T) {
	onIssuerStores(t, func(ctx context.Context, s issuerStore) {
		logout, later := oauth.LogoutRecord{SessionID: "s", ClientID: "c", Subject: "u"}, epoch.Add(time.Minute)
		s.is(errors.Join(s.AddLogout(ctx, logout), s.AddLogout(ctx, logout)), nil)
		s.gave("[] <nil>")(s.ClaimLogouts(ctx, "", epoch, later, 9))
		s.is(s.ScheduleLogouts(ctx, "s", epoch), nil)
		s.gave("[] <nil>")(s.ClaimLogouts(ctx, "another", epoch, later, 9))
		s.gave("[{s c u 1}] <nil>")(s.ClaimLogouts(ctx, "s", epoch, later, 9))
		s.is(s.ScheduleLogouts(ctx, "s", epoch), nil)
		s.gave("[] <nil>")(s.ClaimLogouts(ctx, "", epoch, later, 9))
		s.is(s.PostponeLogout(ctx, logout, epoch), nil)
		s.gave("[{s c u 2}] <nil>")(s.ClaimLogouts(ctx, "", epoch, later, 9))
		s.is(s.DeleteLogout(ctx, logout), nil)
		s.gave("[] <nil>")(s.ClaimLogouts(ctx, "", later, later, 9))
	})
}
