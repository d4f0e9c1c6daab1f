package portal

import (
	"cmp"
	"context"
	"net/netip"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

const recentLogins = 10

// pastLogin is an audit event as its user may see it. A refusal's detail is for
// operators, and is left out.
type pastLogin struct {
	Time        time.Time
	Address     netip.Addr
	Application string
	Refused     bool

	// How is what was proved, or what went wrong.
	How string
}

// refusalWords has only what the user could have brought about themselves.
var refusalWords = map[delegate.Reason]string{
	delegate.InvalidPassword:        "wrong password",
	delegate.InvalidCredentials:     "wrong password or code",
	delegate.AccountLocked:          "too many failed tries",
	delegate.LoginTimeout:           "not finished in time",
	delegate.LoginAborted:           "not finished",
	delegate.PasswordChangeRequired: "the password had to be changed",
}

var proofWords = strings.NewReplacer(
	string(session.TOTP), "authenticator app", string(session.SMS), "text message", string(session.RecoveryCode), "recovery code",
)

func (p *Portal) pastLogins(ctx context.Context, accountID string) ([]pastLogin, error) {
	events, err := p.History.LoginsOf(ctx, accountID, recentLogins)
	logins := make([]pastLogin, len(events))
	for i, e := range events {
		_, host, _ := strings.Cut(e.Application, "://")
		logins[i] = pastLogin{
			Time: e.Time, Address: e.Address, Application: cmp.Or(host, strings.TrimPrefix(e.Application, audit.ClientPrefix)),
			Refused: e.Kind != audit.Login, How: refusalWords[e.Reason],
		}
		if e.Kind == audit.Login {
			logins[i].How = proofWords.Replace(e.Detail)
		}
	}
	return logins, err
}
