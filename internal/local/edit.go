package local

import (
	"slices"
	"strings"
)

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
