package admin

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

// Obstacle is something that keeps a user from logging in.
type Obstacle struct {
	Problem string `json:"problem"`
	Advice  string `json:"advice"`

	// Until is when it passes by itself, and Remedy the action that lifts it, if any.
	Until  time.Time  `json:"until,omitzero"`
	Remedy UserAction `json:"remedy,omitempty"`
}

func (ac *Actions) addObstacles(ctx context.Context, p *Profile, a account.Listed) (err error) {
	p.Locks, err = ac.Throttle.Locks(ctx, a.Account)
	if err != nil {
		return err
	}
	logins, err := ac.LoginsState(ctx)
	if err != nil {
		return err
	}
	p.Obstacles = []Obstacle{}
	add := func(holds bool, problem, advice string, remedy UserAction) {
		if holds {
			p.Obstacles = append(p.Obstacles, Obstacle{Problem: problem, Advice: advice, Remedy: remedy})
		}
	}
	add(a.Former, "The name has passed to another account.", "This one is kept in case its user returns under a new name.", "")
	add(a.Disabled, "The account is disabled in Gatehouse.", "An administrator can enable it.", EnableUser)
	for _, lock := range p.Locks {
		p.Obstacles = append(p.Obstacles, Obstacle{
			Problem: fmt.Sprintf("Locked after too many wrong %s (%d).", lock.Guesses, lock.Count),
			Advice:  "Unlock the account once you are sure that the guesses were the user's own.", Until: lock.Until, Remedy: UnlockUser,
		})
	}
	if answer := p.operatorStatus.answer; answer != nil {
		event, backend := audit.Event{}.Because(answer), a.User.Source
		add(event.Reason == "", "Backend "+backend+" does not answer.", "Nobody from it can log in. An administrator can see why on the overview.", "")
		add(event.Reason != "", fmt.Sprintf("Backend %s refuses the user. %s", backend, Explain(event.Reason)), "Put that right in the backend.", "")
	}
	add(logins.Disabled && !p.Administrator, "Logins are disabled for maintenance.", "An administrator can enable them.", "")

	need := ac.Auth.Door.Need(session.Need{}, &session.Session{Principal: p.operatorStatus.current})
	add(ac.Policy.LinksOnly && len(p.Enrolled) == 0 && need.SecondFactor,
		"The user has no second factor, and needs a link to set one up.", "Issue an enrolment link.", IssueEnrolmentLink)
	news := "The phone number has changed to "
	if p.OldPhone == "" {
		news = "The backend gives the phone number "
	}
	add(p.NewPhone != "" && p.OnlyTexts(), news+p.NewPhone+", and codes are not sent to it.",
		"Approve it once you are sure that it is the user's.", ApproveUserPhone)
	return nil
}

var explanations = map[delegate.Reason]string{
	delegate.AccessDenied:           "A rule or hook denied the login.",
	delegate.InvalidCredentials:     "The password or code was wrong.",
	delegate.InvalidPassword:        "The password was wrong.",
	delegate.UnknownUser:            "There is no user of that name.",
	delegate.InvalidUsername:        "The name is malformed, or fits several users.",
	delegate.NotAuthorized:          "The user is not allowed there.",
	delegate.AccountDisabled:        "The account is disabled.",
	delegate.AccountExpired:         "The account has expired.",
	delegate.AccountInactive:        "The account is not active.",
	delegate.AccountLocked:          "There were too many wrong guesses.",
	delegate.LoginTimeout:           "The login took too long.",
	delegate.LoginAborted:           "The login was broken off.",
	delegate.PasswordChangeRequired: "The password has to be changed.",
	delegate.ServiceDisabled:        "That way of logging in is switched off.",
	delegate.LoginsDisabled:         "Logins were disabled for maintenance.",
	delegate.ServiceNotAuthorized:   "The application does not take that way of logging in.",
	delegate.Other:                  "The backend gave a reason of its own.",
}

// Explain puts a reason into a sentence.
func Explain(reason delegate.Reason) string { return explanations[reason] }

// Reasons lists the reasons for a refusal.
func Reasons() []delegate.Reason { return slices.Sorted(maps.Keys(explanations)) }

// OnlyTexts reports whether the user has neither an app nor a passkey.
func (p Profile) OnlyTexts() bool {
	return !slices.ContainsFunc(p.Enrolled, func(f Factor) bool { return !f.Method.IsWeak() })
}
