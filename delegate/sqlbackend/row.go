package sqlbackend

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

const hashColumn = "password_hash"

// row is a user as a query returned them.
type row struct {
	delegate.Properties
	hash                        string
	hasID, disabled, mustChange bool
}

// readRow refuses an unknown column, since a mistyped "disabled" would let disabled users
// in.
func readRow(columns []string, values []sql.NullString, needed ...string) (r row, err error) {
	for _, column := range needed {
		if !slices.Contains(columns, column) {
			return row{}, fmt.Errorf("it needs a column named %s", column)
		}
	}
	texts := map[string]*string{
		"id": &r.ID, "username": &r.Username, hashColumn: &r.hash, "full_name": &r.FullName, "email": &r.Email, "comment": &r.Comment,
		"phone": &r.Phone, "phone_provider": &r.PhoneProvider, "start_app": &r.StartApp, "start_path": &r.StartPath,
	}
	flags := map[string]*bool{"disabled": &r.disabled, "must_change_password": &r.mustChange}
	for i, column := range columns {
		value := values[i]
		attribute, isAttribute := strings.CutPrefix(column, "attr_")
		switch {
		case slices.Contains(columns[:i], column):
			return row{}, fmt.Errorf("two columns are named %s", column)
		case column == "id" && value.String == "":
			return row{}, errors.New("the user's id is NULL or empty")
		case texts[column] != nil:
			*texts[column] = value.String
		case flags[column] != nil:
			*flags[column], err = readFlag(column, value)
		case column == "password_changed":
			r.PasswordChanged, err = readTime(column, value)
		case !isAttribute:
			return row{}, fmt.Errorf("the column %q means nothing here; leave it out, or rename it with AS "+
				"to a property such as username or password_hash, or to attr_NAME", column)
		case value.Valid:
			if r.Attributes == nil {
				r.Attributes = map[string][]string{}
			}
			r.Attributes[attribute] = []string{value.String}
		}
		if err != nil {
			return row{}, err
		}
	}
	if delegate.NormalizeName(r.Username) == "" {
		return row{}, errors.New("the column username is missing, NULL or empty")
	}
	r.hasID = r.ID != ""
	// A CHAR column pads its value.
	r.ID, r.hash = cmp.Or(r.ID, delegate.NormalizeName(r.Username)), strings.TrimSpace(r.hash)
	return r, nil
}

// readFlag treats NULL as an error and not as false, because NOT active is also NULL where
// the column active is.
func readFlag(column string, value sql.NullString) (bool, error) {
	set, err := strconv.ParseBool(value.String)
	if err != nil {
		return false, fmt.Errorf("the column %s must be true, false, 1 or 0; use COALESCE if it can be NULL", column)
	}
	return set, nil
}

// readTime takes the forms that SQLite has in place of a type for times.
func readTime(column string, value sql.NullString) (time.Time, error) {
	if value.String == "" {
		return time.Time{}, nil
	}
	if seconds, err := strconv.ParseInt(value.String, 10, 64); err == nil {
		return time.Unix(seconds, 0), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateOnly} {
		if at, err := time.Parse(layout, strings.Replace(value.String, " ", "T", 1)); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("the column %s must be a timestamp, whole Unix seconds, text such as 2026-03-01 09:30:00, or NULL", column)
}

func (r row) barred() error {
	if r.disabled {
		return delegate.Refuse(delegate.AccountDisabled, "the row is marked as disabled")
	}
	return nil
}

// keys picks the user in the queries that follow a login.
func (r row) keys() parameters {
	return parameters{"id": r.ID, "username": delegate.NormalizeName(r.Username)}
}

// Roles is [Backend.Membership] for a caller that cannot be told of unknown roles.
func (b *Backend) Roles(ctx context.Context, user delegate.Properties) ([]string, error) {
	membership, err := b.Membership(ctx, user)
	if err == nil && len(membership.UnknownRoles) > 0 {
		return nil, errors.New("roles_query does not know all of the user's roles")
	}
	return membership.Roles, err
}

// Membership runs the roles query for the user's name, or returns
// [delegate.ErrUnsupported]. The user's ID is another backend's, so a query that
// uses @id gets that of the row which has the name.
func (b *Backend) Membership(ctx context.Context, user delegate.Properties) (none delegate.Membership, _ error) {
	if b.config.RolesQuery == "" {
		return none, delegate.ErrUnsupported
	}
	name := delegate.NormalizeName(user.Username)
	if !slices.Contains(parametersOf(b.config.RolesQuery), "id") {
		return b.roles(ctx, parameters{"username": name})
	}
	own, err := b.byName(ctx, name)
	switch {
	case err != nil:
		return none, err
	case delegate.NormalizeName(own.Username) != name:
		return none, delegate.Refuse(delegate.UnknownUser, "the name is only an alias of another user")
	case own.disabled:
		return none, own.barred()
	}
	return b.roles(ctx, own.keys())
}

func (b *Backend) roles(ctx context.Context, values parameters) (m delegate.Membership, _ error) {
	found, err := b.db.read(ctx, b.config.RolesQuery, values, maxRoles)
	switch {
	case isUnwritable(err):
		return m, nil
	case err != nil:
		return m, fmt.Errorf("roles_query: %w", err)
	case checkRoleColumns(found.columns) != nil:
		return m, fmt.Errorf("roles_query: %w", checkRoleColumns(found.columns))
	case len(found.rows) > maxRoles:
		return m, fmt.Errorf("roles_query returns more than %d rows", maxRoles)
	}
	for _, row := range found.rows {
		var unknown bool
		if len(row) == 2 {
			unknown, err = readFlag("unknown", row[1])
			if err != nil {
				return delegate.Membership{}, fmt.Errorf("roles_query: %w", err)
			}
		}
		// A CHAR column's padding would keep a deny rule from matching.
		switch name := strings.TrimSpace(row[0].String); {
		case unknown && name == "":
			m.UnknownRoles = append(m.UnknownRoles, delegate.AnyRole)
		case unknown:
			m.UnknownRoles = append(m.UnknownRoles, name)
		case name != "":
			m.Roles = append(m.Roles, name)
		}
	}
	return m, nil
}
