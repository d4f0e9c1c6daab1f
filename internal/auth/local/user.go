package local

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/password"
)

const (
	minPasswordChars = 8
	maxPasswordChars = 256
	maxTextChars     = 128
	maxRoles         = 1000
)

// User is a row of the table.
type User struct {
	delegate.Properties
	PasswordHash string

	// Administrator is kept apart from the roles, so that no group of a
	// directory can confer it by its name.
	Administrator bool
}

// InvalidError says, in a sentence for the person who typed it, what is wrong
// with a user's details.
type InvalidError string

func (e InvalidError) Error() string { return string(e) }

func invalid(format string, args ...any) error { return InvalidError(fmt.Sprintf(format, args...)) }

// NewUser checks a user's details and gives them an id.
func NewUser(ctx context.Context, details delegate.Properties, plainPassword string) (User, error) {
	named := User{Properties: delegate.Properties{ID: rand.Text(), Username: delegate.NormalizeName(details.Username)}}
	user, err := named.With(details.FullName, details.Email, details.Roles)
	if err != nil {
		return User{}, err
	}
	user.PasswordHash, err = HashPassword(ctx, user.Username, plainPassword)
	return user, err
}

func (u User) check() error {
	if u.Username == "" {
		return invalid("Enter a user name.")
	}
	if len(u.Roles) > maxRoles {
		return invalid("A user can have at most %d roles.", maxRoles)
	}
	for _, text := range append([]string{u.Username, u.FullName, u.Email}, u.Roles...) {
		if utf8.RuneCountInString(text) > maxTextChars {
			return invalid("A name, address or role can have at most %d characters.", maxTextChars)
		}
		if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
			return invalid("%q holds a control character or is not UTF-8. Type it again.", text)
		}
	}
	if address, err := mail.ParseAddress(u.Email); u.Email != "" && (err != nil || address.Address != u.Email) {
		return invalid("%q is not an email address. Write one such as name@example.com.", u.Email)
	}
	return nil
}

// HashPassword checks a new password against the table's policy and hashes it.
func HashPassword(ctx context.Context, username, plain string) (string, error) {
	switch length := utf8.RuneCountInString(plain); {
	case length < minPasswordChars:
		return "", invalid("The password needs at least %d characters.", minPasswordChars)
	case length > maxPasswordChars:
		return "", invalid("The password can have at most %d characters.", maxPasswordChars)
	case !utf8.ValidString(plain) || strings.ContainsAny(plain, "\x00\r\n"):
		return "", invalid("The password must be one line of UTF-8 text.")
	case delegate.NormalizeName(plain) == username:
		return "", invalid("The password must differ from the user name.")
	case password.IsCommon(plain, username, "gatehouse"):
		return "", invalid("That password is among the first that a stranger would try. Choose another, such as a few unrelated words.")
	}
	return password.Hash(ctx, plain)
}

// With returns the user with other details, or what is wrong with those.
func (u User) With(fullName, email string, roles []string) (User, error) {
	u.FullName, u.Email, u.Roles = strings.TrimSpace(fullName), strings.TrimSpace(email), nil
	for _, role := range roles {
		if role = strings.TrimSpace(role); role != "" {
			u.Roles = append(u.Roles, role)
		}
	}
	slices.Sort(u.Roles)
	u.Roles = slices.Compact(u.Roles)
	return u, u.check()
}
