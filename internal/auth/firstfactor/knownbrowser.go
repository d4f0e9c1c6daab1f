package firstfactor

import (
	"context"
	"crypto/rand"
	"strconv"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/throttle"
)

// KnownBrowsers recognises a browser in which a user has logged in before. Its wrong
// passwords are counted apart, so that a stranger's guesses cannot lock the user out.
type KnownBrowsers struct {
	Pipeline *delegate.Pipeline
	Store    Store
	Throttle *throttle.Throttle
	Key      secret.Key

	// Recheck asks an account's backend about it.
	Recheck func(context.Context, account.Account)
}

// Cookie returns the cookie for a browser in which a login has finished. It holds the
// account's id, a random part, and a tag each for the name that was typed and for the key
// under which the backend's guesses are counted.
func (k *KnownBrowsers) Cookie(user Accepted) string {
	random := rand.Text()
	key := k.keyOf(user.AccountID, user.BrowserGeneration, random)
	return strings.Join([]string{
		user.AccountID, random, key.For("name", k.Pipeline.TypedName(user.Attempt)).Tag(), key.For("key", user.User.Source, user.User.Key).Tag(),
	}, ".")
}

func (k *KnownBrowsers) keyOf(accountID string, generation int, random string) secret.Key {
	return k.Key.For("known browser", accountID, strconv.Itoa(generation), random)
}

// recognise reads a cookie. On any error the browser is unknown.
func (k *KnownBrowsers) recognise(ctx context.Context, cookie, name string) throttle.KnownBrowser {
	if secret.IsToken(cookie) {
		known := k.recogniseFirstRelease(ctx, cookie)
		if known.ByName(name) {
			if a, err := k.Store.AccountByKey(ctx, "", "", name); err == nil && k.isGuessedAt(ctx, a) {
				k.Recheck(ctx, a)
			}
		}
		return known
	}
	parts := strings.Split(cookie, ".")
	if len(parts) != 4 {
		return throttle.KnownBrowser{}
	}
	read := func() (throttle.KnownBrowser, account.Account) {
		a, err := k.Store.AccountByID(ctx, parts[0])
		if err != nil {
			return throttle.KnownBrowser{}, a
		}
		key := k.keyOf(a.ID, a.BrowserGeneration, parts[1])
		return throttle.KnownBrowser{
			ByName: func(name string) bool { return secret.Equal(parts[2], key.For("name", name).Tag()) },
			ByKey:  func(source, id string) bool { return secret.Equal(parts[3], key.For("key", source, id).Tag()) },
		}, a
	}
	known, a := read()
	if known.ByName != nil && known.ByName(name) && k.isGuessedAt(ctx, a) {
		k.Recheck(ctx, a)
		known, _ = read()
	}
	return known
}

// isGuessedAt reports whether an account has wrong passwords against it, or that cannot be
// told. The cookie then lets its holder past a lock, so the account is re-checked first: a
// password change in the backend revokes the cookie.
func (k *KnownBrowsers) isGuessedAt(ctx context.Context, a account.Account) bool {
	wrong, err := k.Throttle.HasWrongPasswords(ctx, a)
	return wrong || err != nil
}

// recogniseFirstRelease reads that release's cookie, which is only a tag of the backend's
// key. It works until the account's browsers are first forgotten.
func (k *KnownBrowsers) recogniseFirstRelease(ctx context.Context, cookie string) throttle.KnownBrowser {
	fits := func(source, key string) bool {
		return secret.Equal(cookie, k.Key.For("known browser", source, key).Tag())
	}
	return throttle.KnownBrowser{
		ByName: func(name string) bool {
			a, err := k.Store.AccountByKey(ctx, "", "", name)
			return err == nil && a.BrowserGeneration == 0 && fits(a.User.Source, a.User.Key)
		},
		ByKey: func(source, key string) bool {
			if !fits(source, key) {
				return false
			}
			name, _ := k.Pipeline.AccountName(source, key) // a bad name matches nothing
			a, err := k.Store.AccountByKey(ctx, source, key, name)
			return err == nil && a.BrowserGeneration == 0
		},
	}
}
