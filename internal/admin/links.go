package admin

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/auth/login"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Link is an enrolment link that still works. The link itself is not kept.
type Link struct {
	Username string    `json:"username"`
	IssuedBy string    `json:"issued_by"`
	Expires  time.Time `json:"expires"`
}

// invitee returns the account of a user, or one with only a name if they have none yet.
func (ac *Actions) invitee(ctx context.Context, user string) (account.Account, error) {
	if delegate.NormalizeName(user) == "" || !isPlainText(user) {
		return account.Account{}, local.InvalidError("Enter a user name.")
	}
	a, err := ac.find(ctx, user)
	if errors.Is(err, account.ErrNotFound) {
		a.User.Username, err = delegate.NormalizeName(user), nil
	} else if a.Former {
		err = local.InvalidError("This account has lost its name, and cannot log in.")
	}
	return a.Account, err
}

func inviteeOf(a account.Account) login.Invitee {
	return login.Invitee{Username: a.User.Username, AccountID: a.ID}
}

// EnrolmentLink returns a link with which a user can enrol a factor that their own proof
// does not allow. They need not have logged in before. It ends their earlier link.
func (ac *Actions) EnrolmentLink(ctx context.Context, actor, user string) (string, error) {
	a, err := ac.invitee(ctx, user)
	if err != nil {
		return "", err
	}
	adding, err := ac.Logins.Upgrade(ctx, a.ID, a.User.Properties)
	if err != nil {
		return "", err
	}
	token, err := ac.Logins.Invite(ctx, inviteeOf(a), actor)
	if err != nil {
		return "", err
	}
	ac.record(ctx, actor, a.Event(audit.InvitationIssued))
	return ac.Pages.Enrolment(ac.Sites.Entrance(), token, adding), nil
}

// WithdrawLink ends a user's enrolment link, if they have one.
func (ac *Actions) WithdrawLink(ctx context.Context, actor, user string) error {
	a, err := ac.invitee(ctx, user)
	if err != nil {
		return err
	}
	listed, err := ac.linksOf(ctx, inviteeOf(a))
	// A link of the first release is not listed, and ends all the same.
	if err := errors.Join(err, ac.Logins.Store.WithdrawLinks(ctx, inviteeOf(a), ac.Now())); err != nil {
		return err
	}
	if a.ID == "" && len(listed) == 0 {
		return invalid("%q has no account and no listed link. Check the name.", user)
	}
	ac.record(ctx, actor, a.Event(audit.InvitationWithdrawn))
	return nil
}

// Links lists the enrolment links that still work, by name.
func (ac *Actions) Links(ctx context.Context) ([]Link, error) {
	return ac.linksOf(ctx, login.Invitee{})
}

func (ac *Actions) linksOf(ctx context.Context, user login.Invitee) ([]Link, error) {
	stored, err := ac.Logins.Store.Links(ctx, user, ac.Now())
	links := []Link{}
	for _, link := range stored {
		links = append(links, Link{link.Username, link.Actor, link.Expires})
	}
	return links, err
}

// Pages turns tokens into the addresses of the pages that take them. With no origin,
// an address is only a path.
type Pages struct {
	Enrolment func(origin site.Origin, token string, adding session.Method) string
	Setup     func(origin site.Origin, token string) string
}
