package console

import (
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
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

func showUsers(req *request) (err error) {
	list := userList{Query: admin.UserQuery{
		Text: strings.TrimSpace(req.query.Get("q")), Backend: req.query.Get("backend"), State: account.State(req.query.Get("state")), Paging: req.paging(),
	}}
	list.Backends, err = req.op.Backends(req.ctx)
	if err != nil {
		return err
	}
	list.Logins, err = req.op.Logins(req.ctx)
	if err != nil {
		return err
	}
	found, err := req.op.SearchUsers(req.ctx, list.Query)
	if err != nil {
		return usersPage.retry(req, list, err)
	}
	list.Users, list.Pager = found.Items, req.pager(found.Next)
	list.Attempts, err = req.op.AttemptsAs(req.ctx, list.Query.Text)
	if err != nil {
		return err
	}
	return usersPage.show(req, list)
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

func showUser(req *request) error {
	c, err := req.op.Case(req.ctx, req.id())
	if err != nil {
		return err
	}
	data := userCase{Case: c}
	for _, action := range userActions {
		if c.May(action.Name) && (action.applies == nil || action.applies(c.Profile)) {
			data.Actions = append(data.Actions, action)
		}
	}
	return userPage.show(req, data)
}

// submitRevocation ends one of a user's sessions, or what one client holds for them.
func submitRevocation(req *request) (err error) {
	if client := req.field("client"); client != "" {
		err = req.op.RevokeClient(req.ctx, req.id(), client)
	} else {
		err = req.op.EndSession(req.ctx, req.field("session"))
	}
	if err != nil {
		return err
	}
	return req.Redirect(link("/user", "id", req.id(), "done", "revoked"))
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

func typedUser(req *request) admin.NewUser {
	return admin.NewUser{
		Username: req.field("username"), FullName: req.field("full_name"), Email: req.field("email"),
		Roles: lines(req.field("roles")), Administrator: req.field("administrator") != "",
	}
}

func typedPassword(req *request) (string, error) {
	if req.field("new_password") != req.field("confirm_password") {
		return "", admin.InvalidError("The two passwords differ. Type them again.")
	}
	return req.field("new_password"), nil
}

func showNewUser(req *request) error {
	if err := req.op.BeginChange(req.ctx, admin.Administrator); err != nil {
		return err
	}
	return userFormPage.show(req, userForm{})
}

func submitNewUser(req *request) (err error) {
	if err := req.op.Require(req.ctx, admin.Administrator); err != nil {
		return err
	}
	var added string
	request := typedUser(req)
	request.Password, err = typedPassword(req)
	if err == nil {
		added, err = req.op.AddUser(req.ctx, request)
	}
	if err != nil {
		return userFormPage.retry(req, userForm{NewUser: typedUser(req)}, err)
	}
	return req.Redirect(link("/user", "id", added, "done", "added"))
}

// localUser returns the form of the page's user, who must be a local one.
func localUser(req *request) (userForm, error) {
	if err := req.op.Require(req.ctx, admin.Administrator); err != nil {
		return userForm{}, err
	}
	c, err := req.op.Case(req.ctx, req.id())
	if err != nil {
		return userForm{}, err
	} else if c.Local == nil {
		return userForm{}, admin.NotLocal(c.Username, c.Backend)
	}
	return userForm{*c.Local, c.ID}, nil
}

func showLocalUser(req *request, on page[userForm]) error {
	form, err := localUser(req)
	if err == nil {
		err = req.op.BeginChange(req.ctx, admin.Administrator)
	}
	if err != nil {
		return err
	}
	return on.show(req, form)
}

func showUserEdit(req *request) error { return showLocalUser(req, userFormPage) }
func showPassword(req *request) error { return showLocalUser(req, passwordPage) }

func submitUserEdit(req *request) error {
	form, err := localUser(req)
	if err != nil {
		return err
	}
	typed := typedUser(req)
	typed.Username = form.Username
	edit := admin.UserEdit{Username: form.ID, FullName: &typed.FullName, Email: &typed.Email, Roles: &typed.Roles, Administrator: &typed.Administrator}
	if err := req.op.EditUser(req.ctx, edit); err != nil {
		return userFormPage.retry(req, userForm{typed, form.ID}, err)
	}
	return req.Redirect(link("/user", "id", form.ID, "done", "saved"))
}

func submitPassword(req *request) error {
	form, err := localUser(req)
	if err != nil {
		return err
	}
	password, err := typedPassword(req)
	if err == nil {
		err = req.op.SetPassword(req.ctx, form.ID, password)
	}
	if err != nil {
		return passwordPage.retry(req, form, err)
	}
	return req.Redirect(link("/user", "id", form.ID, "done", "password"))
}
