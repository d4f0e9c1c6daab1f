package console

import (
	"cmp"
	"errors"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
)

// userAction is how the console words one of the actions on a user.
type userAction struct {
	Name      admin.UserAction
	Label     string
	Dangerous bool

	// effects are shown before it is taken, and done after.
	effects []string
	done    string

	// applies is nil for one that is always offered.
	applies func(admin.Profile) bool
}

const checkCaller = "Make sure that you know who is asking."

var userActions = []userAction{
	{
		Name: admin.UnlockUser, Label: "Unlock", done: "The account has been unlocked.",
		effects: []string{"Gatehouse forgets the user's wrong passwords and codes. A lock in their directory must be lifted there."},
		applies: func(p admin.Profile) bool { return len(p.Locks) == 0 }, // else it is beside the lock
	},
	{
		Name: admin.ResetUserFactors, Label: "Reset second factors", Dangerous: true,
		effects: []string{
			"The user's second factors and recovery codes are removed, and their sessions and tokens end.",
			"Whoever has their password can then set up a new factor, with an enrolment link where one is needed. " + checkCaller,
		},
		done:    "The second factors have been removed, and the user's sessions have ended.",
		applies: func(p admin.Profile) bool { return len(p.Enrolled) > 0 },
	},
	{
		Name: admin.IssueEnrolmentLink, Label: "Issue an enrolment link",
		effects: []string{"With the link and their password, the user can set up their first second factor, their first app, or a passkey. " +
			"Any earlier link stops working. " + checkCaller},
		applies: func(p admin.Profile) bool { return !p.Former },
	},
	{
		Name: admin.WithdrawEnrolmentLink, Label: "Withdraw the enrolment link", done: "The enrolment link no longer works.",
		effects: []string{"The user's enrolment link stops working. A factor that they have already set up stays."},
		applies: func(p admin.Profile) bool { return p.Link != nil },
	},
	{
		Name: admin.ApproveUserPhone, Label: "Approve the new number", done: "Codes now go to the new number.",
		effects: []string{"Codes will be texted to the number that the user's backend now gives. Whoever has their password may have changed it there. " + checkCaller},
		applies: func(p admin.Profile) bool { return p.NewPhone != "" },
	},
	{
		Name: admin.EndUserSessions, Label: "End all sessions", done: "The user's sessions and tokens have ended.",
		effects: []string{"The user is logged out of everything, their tokens stop working, and their browsers are no longer trusted. They can log in again."},
	},
	{
		Name: admin.EnableUser, Label: "Enable", done: "The user has been enabled.",
		effects: []string{"The user can log in again, if their backend accepts them."},
		applies: func(p admin.Profile) bool { return p.Disabled },
	},
	{
		Name: admin.DisableUser, Label: "Disable", Dangerous: true, done: "The user has been disabled, and their sessions have ended.",
		effects: []string{"The user's sessions and tokens end, and their logins are refused, whatever their backend says."},
		applies: func(p admin.Profile) bool { return !p.Disabled },
	},
	{
		Name: admin.DeleteUser, Label: "Delete", Dangerous: true, done: "The user has been deleted.",
		effects: []string{
			"The account is deleted for good, with its factors, sessions, tokens and consents. Its events stay in the audit trail until they expire.",
			"A user who is still in a directory gets a new, empty account at their next login. To keep them out, disable them instead.",
		},
	},
}

func (a userAction) show(req *request) error {
	if err := req.op.BeginChange(req.ctx, a.Name.Grant()); err != nil {
		return err
	}
	c, err := req.op.Case(req.ctx, req.id())
	if err != nil {
		return err
	} else if !c.May(a.Name) {
		return cmp.Or(admin.ForbiddenError(c.Limit), admin.ErrOwnAccount)
	}
	q := question{Title: a.Label, Subject: nameOf(c.User), Text: a.effects, Button: a.Label, Dangerous: a.Dangerous, Back: link("/user", "id", c.ID)}
	if a.Name == admin.ApproveUserPhone && c.NewPhone != "" {
		text := "The new number is " + c.NewPhone + "."
		if req.query.Has("changed") {
			text = "Nothing was approved, because the number has changed again. It is now " + c.NewPhone + "."
		}
		if c.OldPhone != "" {
			text += " It replaces " + c.OldPhone + ", and the user's browsers will no longer be trusted."
		}
		q.Text, q.Shown = append([]string{text}, q.Text...), c.NewPhone
	}
	return questionPage.show(req, q)
}

// nameOf keeps a name that runs from right to left from reordering the other.
func nameOf(u admin.User) string {
	if u.FullName == "" {
		return u.Username
	}
	return "\u2068" + u.FullName + "\u2069 (\u2068" + u.Username + "\u2069)"
}

func (a userAction) submit(req *request) error {
	var result string
	var err error
	if a.Name == admin.ApproveUserPhone {
		err = req.op.ApproveNumber(req.ctx, req.id(), req.field("shown"))
	} else {
		result, err = req.op.Do(req.ctx, a.Name, req.id())
	}
	switch {
	case errors.Is(err, admin.ErrOtherNumber):
		return req.Redirect(req.here("changed", "1"))
	case err != nil:
		return err
	case a.Name == admin.IssueEnrolmentLink:
		return showEnrolmentLink(req, result, link("/user", "id", req.id()))
	case a.Name == admin.DeleteUser:
		return req.Redirect(link("/users", "done", string(a.Name)))
	}
	return req.Redirect(link("/user", "id", req.id(), "done", string(a.Name)))
}

func showEnrolmentLink(req *request, address, back string) error {
	return handoverPage.show(req, handover{
		Title: "Enrolment link", Text: "Send it to the user. It works once, for three days, and only with their password. It is not shown again.",
		Values: [][2]string{{"Link", address}}, Back: back,
	})
}

type enrolmentLinks struct {
	Username string
	Links    []admin.Link
}

var enrolmentLinkPage = newPage[enrolmentLinks]("enrolment-link.html")

func showLinkForm(req *request) error {
	if err := req.op.BeginChange(req.ctx, admin.Administrator); err != nil {
		return err
	}
	links, err := req.op.Links(req.ctx)
	if err != nil {
		return err
	}
	return enrolmentLinkPage.show(req, enrolmentLinks{Links: links})
}

func submitLinkForm(req *request) error {
	links, err := req.op.Links(req.ctx)
	if err != nil {
		return err
	}
	if user := req.field("withdraw"); user != "" {
		if _, err := req.op.Do(req.ctx, admin.WithdrawEnrolmentLink, user); err != nil {
			return err
		}
		return req.Redirect(link("/users/invite", "done", string(admin.WithdrawEnrolmentLink)))
	}
	address, err := req.op.Do(req.ctx, admin.IssueEnrolmentLink, req.field("username"))
	if err != nil {
		return enrolmentLinkPage.retry(req, enrolmentLinks{req.field("username"), links}, err)
	}
	return showEnrolmentLink(req, address, link("/users"))
}
