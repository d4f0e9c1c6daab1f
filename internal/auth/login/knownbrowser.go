package login

import (
	"context"
	"crypto/rand"
	"strconv"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
)

// A browser is known to an account once a login has finished in it. Its cookie holds the
// account's id, a random part, and a tag each for the name that was typed and for the key
// under which the backend's guesses are counted.

func (s *Service) browserCookie(accountID string, generation int, user delegate.Result, attempt delegate.Attempt) string {
	random := rand.Text()
	key := s.browserKey(accountID, generation, random)
	return strings.Join([]string{accountID, random, key.For("name", s.Pipeline.TypedName(attempt)).Tag(), key.For("key", user.Source, user.Key).Tag()}, ".")
}

func (s *Service) browserKey(accountID string, generation int, random string) secret.Key {
	return s.Key.For("known browser", accountID, strconv.Itoa(generation), random)
}

// known says for which guesses a browser's cookie stands.
type known struct {
	byName func(name string) bool
	byKey  func(source, key string) bool
}

var stranger = known{func(string) bool { return false }, func(string, string) bool { return false }}

// knownBrowser takes the browser for a stranger's if anything is in doubt.
func (s *Service) knownBrowser(ctx context.Context, b Browser, attempt delegate.Attempt) known {
	if secret.IsToken(b.Cookies.Browser) {
		found := s.knownToFirstRelease(ctx, b.Cookies.Browser)
		if name := s.Pipeline.TypedName(attempt); found.byName(name) {
			if a, err := s.Store.AccountByKey(ctx, "", "", name); err == nil {
				s.checkIfGuessedAt(ctx, a)
			}
		}
		return found
	}
	parts := strings.Split(b.Cookies.Browser, ".")
	if len(parts) != 4 {
		return stranger
	}
	read := func() (known, account.Account) {
		a, err := s.Store.AccountByID(ctx, parts[0])
		if err != nil {
			return stranger, a
		}
		key := s.browserKey(a.ID, a.BrowserGeneration, parts[1])
		return known{
			byName: func(name string) bool { return secret.Equal(parts[2], key.For("name", name).Tag()) },
			byKey:  func(source, id string) bool { return secret.Equal(parts[3], key.For("key", source, id).Tag()) },
		}, a
	}
	found, a := read()
	if found.byName(s.Pipeline.TypedName(attempt)) && s.checkIfGuessedAt(ctx, a) {
		found, _ = read()
	}
	return found
}

// checkIfGuessedAt re-checks an account that has wrong guesses against it, which is when
// a cookie matters. Its user may have no session, and so the backend may have news that
// no re-check has brought.
func (s *Service) checkIfGuessedAt(ctx context.Context, a account.Account) (checked bool) {
	guesses, err := s.Throttle.Store.Failures(ctx, s.Throttle.passwordCounter(anyBrowser, a.User.Source, a.User.Key).name, s.Now())
	if checked = err != nil || guesses.Count > 0; checked {
		s.Sessions.Checker.CheckAccount(ctx, a)
	}
	return checked
}

// knownToFirstRelease reads a cookie that is only a tag of the backend's key. It stands
// until the account's browsers are first forgotten.
func (s *Service) knownToFirstRelease(ctx context.Context, cookie string) known {
	fits := func(source, key string) bool {
		return secret.Equal(cookie, s.Key.For("known browser", source, key).Tag())
	}
	return known{
		byName: func(name string) bool {
			a, err := s.Store.AccountByKey(ctx, "", "", name)
			return err == nil && a.BrowserGeneration == 0 && fits(a.User.Source, a.User.Key)
		},
		byKey: func(source, key string) bool {
			if !fits(source, key) {
				return false
			}
			name, _ := s.Pipeline.AccountName(source, key) // a bad name matches nothing
			a, err := s.Store.AccountByKey(ctx, source, key, name)
			return err == nil && a.BrowserGeneration == 0
		},
	}
}
