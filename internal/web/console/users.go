package console

import (
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
)

type userList struct {
	Query    admin.UserQuery
	Users    []admin.User
	Backends []string
	Pager    pager
	Logins   admin.LoginsState

	// Attempts were made under the name that was searched for, and belong to no account.
	Attempts []admin.Event
}

var usersPage = newPage[userList]("users.html")

func showUsers(x *exchange) (err error) {
	list := userList{Query: admin.UserQuery{
		Text: strings.TrimSpace(x.query.Get("q")), Backend: x.query.Get("backend"), State: account.State(x.query.Get("state")), Paging: x.paging(),
	}}
	if list.Backends, err = x.op.Backends(x.ctx); err != nil {
		return err
	}
	if list.Logins, err = x.op.Logins(x.ctx); err != nil {
		return err
	}
	found, err := x.op.SearchUsers(x.ctx, list.Query)
	if err != nil {
		return usersPage.retry(x, list, err)
	}
	list.Users, list.Pager = found.Items, x.pager(found.Next)
	if list.Attempts, err = x.op.AttemptsAs(x.ctx, list.Query.Text); err != nil {
		return err
	}
	return usersPage.show(x, list)
}

type userCase struct {
	admin.Case

	// Actions are those that the operator may take and that would change something.
	Actions []userAction
}

// Remedy returns an action if the operator may take it.
func (c userCase) Remedy(name admin.UserAction) *userAction {
	for _, action := range userActions {
		if action.Name == name && c.May(name) {
			return &action
		}
	}
	return nil
}

var userPage = newPage[userCase]("user.html")

func showUser(x *exchange) error {
	c, err := x.op.Case(x.ctx, x.id())
	if err != nil {
		return err
	}
	data := userCase{Case: c}
	for _, action := range userActions {
		if c.May(action.Name) && (action.applies == nil || action.applies(c.Profile)) {
			data.Actions = append(data.Actions, action)
		}
	}
	return userPage.show(x, data)
}

// submitRevocation ends one of a user's sessions, or what one client holds for them.
func submitRevocation(x *exchange) (err error) {
	if client := x.field("client"); client != "" {
		err = x.op.RevokeClient(x.ctx, x.id(), client)
	} else {
		err = x.op.EndSession(x.ctx, x.field("session"))
	}
	if err != nil {
		return err
	}
	return x.Redirect(link("/user", "id", x.id(), "done", "revoked"))
}

// userForm is for a new local user if its ID is empty.
type userForm struct {
	admin.NewUser
	ID string
}

var (
	userFormPage = newPage[userForm]("user-form.html")
	passwordPage = newPage[userForm]("password.html")
)

func typedUser(x *exchange) admin.NewUser {
	return admin.NewUser{
		Username: x.field("username"), FullName: x.field("full_name"), Email: x.field("email"),
		Roles: lines(x.field("roles")), Administrator: x.field("administrator") != "",
	}
}

func typedPassword(x *exchange) (string, error) {
	if x.field("new_password") != x.field("confirm_password") {
		return "", local.InvalidError("The two passwords differ. Type them again.")
	}
	return x.field("new_password"), nil
}

func showNewUser(x *exchange) error {
	if err := x.op.BeginChange(x.ctx, admin.Administrator); err != nil {
		return err
	}
	return userFormPage.show(x, userForm{})
}

func submitNewUser(x *exchange) (err error) {
	if err := x.op.Require(x.ctx, admin.Administrator); err != nil {
		return err
	}
	var added string
	request := typedUser(x)
	if request.Password, err = typedPassword(x); err == nil {
		added, err = x.op.AddUser(x.ctx, request)
	}
	if err != nil {
		return userFormPage.retry(x, userForm{NewUser: typedUser(x)}, err)
	}
	return x.Redirect(link("/user", "id", added, "done", "added"))
}

// localUser returns the form of the page's user, who must be a local one.
func localUser(x *exchange) (userForm, error) {
	if err := x.op.Require(x.ctx, admin.Administrator); err != nil {
		return userForm{}, err
	}
	c, err := x.op.Case(x.ctx, x.id())
	if err != nil {
		return userForm{}, err
	} else if c.Local == nil {
		return userForm{}, admin.NotLocal(c.Username, c.Backend)
	}
	return userForm{*c.Local, c.ID}, nil
}

func showLocalUser(x *exchange, on page[userForm]) error {
	form, err := localUser(x)
	if err == nil {
		err = x.op.BeginChange(x.ctx, admin.Administrator)
	}
	if err != nil {
		return err
	}
	return on.show(x, form)
}

func showUserEdit(x *exchange) error { return showLocalUser(x, userFormPage) }
func showPassword(x *exchange) error { return showLocalUser(x, passwordPage) }

func submitUserEdit(x *exchange) error {
	form, err := localUser(x)
	if err != nil {
		return err
	}
	typed := typedUser(x)
	typed.Username = form.Username
	edit := admin.UserEdit{Username: form.ID, FullName: &typed.FullName, Email: &typed.Email, Roles: &typed.Roles, Administrator: &typed.Administrator}
	if err := x.op.EditUser(x.ctx, edit); err != nil {
		return userFormPage.retry(x, userForm{typed, form.ID}, err)
	}
	return x.Redirect(link("/user", "id", form.ID, "done", "saved"))
}

func submitPassword(x *exchange) error {
	form, err := localUser(x)
	if err != nil {
		return err
	}
	password, err := typedPassword(x)
	if err == nil {
		err = x.op.SetPassword(x.ctx, form.ID, password)
	}
	if err != nil {
		return passwordPage.retry(x, form, err)
	}
	return x.Redirect(link("/user", "id", form.ID, "done", "password"))
}
