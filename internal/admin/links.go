package admin

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/enrolment"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Link is an enrolment link that still works. The link itself is not kept.
type Link struct {
	Username string    `json:"username"`
	IssuedBy string    `json:"issued_by"`
	Expires  time.Time `json:"expires"`
}

// accountForLink returns the account of a user, or one with only a name if they have none yet.
func (ac *Actions) accountForLink(ctx context.Context, user string) (account.Account, error) {
	if delegate.NormalizeName(user) == "" || !isPlainText(user) {
		return account.Account{}, InvalidError("Enter a user name.")
	}
	a, err := ac.find(ctx, user)
	if errors.Is(err, account.ErrNotFound) {
		a.User.Username, err = ac.accountName(user), nil
	} else if a.Former {
		err = InvalidError("This account has lost its name, and cannot log in.")
	}
	return a.Account, err
}

func linkUser(a account.Account) enrolment.User {
	return enrolment.User{Username: a.User.Username, AccountID: a.ID}
}

// EnrolmentLink returns a link with which a user can enrol a factor that their own proof
// does not allow. They need not have logged in before. It ends their earlier link.
func (ac *Actions) EnrolmentLink(ctx context.Context, actor, user string) (string, error) {
	a, err := ac.accountForLink(ctx, user)
	if err != nil {
		return "", err
	}
	have, err := ac.Auth.Factors.Load(ctx, a.ID, a.User.Properties)
	if err != nil {
		return "", err
	}
	token, err := ac.Auth.Links.Issue(ctx, linkUser(a), actor)
	if err != nil {
		return "", err
	}
	ac.record(ctx, actor, a.Event(audit.LinkIssued))
	return ac.Pages.Enrolment(ac.Sites.Entrance(), token, have.LinkAdds()), nil
}

// WithdrawLink ends a user's enrolment link, if they have one.
func (ac *Actions) WithdrawLink(ctx context.Context, actor, user string) error {
	a, err := ac.accountForLink(ctx, user)
	if err != nil {
		return err
	}
	listed, err := ac.linksOf(ctx, linkUser(a))
	// A link of the first release is not listed, and ends all the same.
	if err := errors.Join(err, ac.Auth.Links.Withdraw(ctx, linkUser(a))); err != nil {
		return err
	}
	if a.ID == "" && len(listed) == 0 {
		return invalid("%q has no account and no listed link. Check the name.", user)
	}
	ac.record(ctx, actor, a.Event(audit.LinkWithdrawn))
	return nil
}

// Links lists the enrolment links that still work, by name.
func (ac *Actions) Links(ctx context.Context) ([]Link, error) {
	return ac.linksOf(ctx, enrolment.User{})
}

func (ac *Actions) linksOf(ctx context.Context, user enrolment.User) ([]Link, error) {
	stored, err := ac.Auth.Links.List(ctx, user)
	links := []Link{}
	for _, link := range stored {
		links = append(links, Link{link.Username, link.Actor, link.Expires})
	}
	return links, err
}

// Pages turns tokens into the addresses of the pages that take them. With no origin,
// an address is only a path.
type Pages struct {
	Enrolment func(origin site.Origin, token string, adding mfa.Method) string
	Setup     func(origin site.Origin, token string) string
}
