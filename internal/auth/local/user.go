package local

import (
	"context"
	"crypto/rand"
	"net/mail"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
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

func invalid(m messages.Message) error { return messages.InputError{Message: m} }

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
		return invalid(messages.New("user.name_missing"))
	}
	if len(u.Roles) > maxRoles {
		return invalid(messages.New("user.too_many_roles", "Count", maxRoles))
	}
	for _, text := range append([]string{u.Username, u.FullName, u.Email}, u.Roles...) {
		if utf8.RuneCountInString(text) > maxTextChars {
			return invalid(messages.New("user.too_long", "Count", maxTextChars))
		}
		if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
			return invalid(messages.New("user.control_character", "Text", strconv.Quote(text)))
		}
	}
	if address, err := mail.ParseAddress(u.Email); u.Email != "" && (err != nil || address.Address != u.Email) {
		return invalid(messages.New("user.bad_email", "Text", strconv.Quote(u.Email)))
	}
	return nil
}

// HashPassword checks a new password against the table's policy and hashes it.
func HashPassword(ctx context.Context, username, plain string) (string, error) {
	switch length := utf8.RuneCountInString(plain); {
	case length < minPasswordChars:
		return "", invalid(messages.New("policy.min_characters", "Count", minPasswordChars))
	case length > maxPasswordChars:
		return "", invalid(messages.New("policy.max_characters", "Count", maxPasswordChars))
	case !utf8.ValidString(plain) || strings.ContainsAny(plain, "\x00\r\n"):
		return "", invalid(messages.New("policy.one_line"))
	case delegate.NormalizeName(plain) == username:
		return "", invalid(messages.New("policy.same_as_username"))
	case password.IsCommon(plain, username, "gatehouse"):
		return "", invalid(messages.New("policy.common"))
	}
	return password.Hash(ctx, plain)
}

// With returns the user with other details, or what is wrong with those.
func (u User) With(fullName, email string, roles []string) (User, error) {
	u.FullName, u.Email, u.Roles = strings.TrimSpace(fullName), strings.TrimSpace(email), nil
	for _, role := range roles {
		role = strings.TrimSpace(role)
		if role != "" {
			u.Roles = append(u.Roles, role)
		}
	}
	slices.Sort(u.Roles)
	u.Roles = slices.Compact(u.Roles)
	return u, u.check()
}
