package portal

import (
	"cmp"
	"net/netip"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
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
var refusalWords = map[delegate.Reason]messages.Message{
	delegate.InvalidPassword:        messages.New("history.wrong_password"),
	delegate.InvalidCredentials:     messages.New("history.wrong_credentials"),
	delegate.AccountLocked:          messages.New("history.locked"),
	delegate.LoginTimeout:           messages.New("history.timed_out"),
	delegate.LoginAborted:           messages.New("history.aborted"),
	delegate.PasswordChangeRequired: messages.New("history.password_expired"),
}

// proofWords has the parts of [session.Proof.String], which a login's audit event holds.
var proofWords = map[string]messages.Message{
	"password":                   messages.New("history.password"),
	"no password":                messages.New("history.no_password"),
	"trusted browser":            messages.New("history.trusted_browser"),
	string(session.Passkey):      messages.New("history.passkey"),
	string(session.TOTP):         messages.New("history.totp"),
	string(session.SMS):          messages.New("history.sms"),
	string(session.RecoveryCode): messages.New("history.recovery_code"),
}

// describeProof lists what was proved. A part that it does not know stays as it is.
func describeProof(words *messages.Localizer, detail string) (list string) {
	for part := range strings.SplitSeq(detail, ", ") {
		item := cmp.Or(words.Render(proofWords[part]), part)
		if list == "" {
			list = item
		} else {
			list = words.Text("common.list", "List", list, "Item", item)
		}
	}
	return list
}

func (p *Portal) pastLogins(req *request, accountID string) ([]pastLogin, error) {
	events, err := p.History.LoginsOf(req.r.Context(), accountID, recentLogins)
	logins := make([]pastLogin, len(events))
	for i, e := range events {
		_, host, _ := strings.Cut(e.Application, "://")
		logins[i] = pastLogin{
			Time: e.Time, Address: e.Address, Application: cmp.Or(host, strings.TrimPrefix(e.Application, audit.ClientPrefix)),
			Refused: e.Kind != audit.Login, How: req.words.Render(refusalWords[e.Reason]),
		}
		if e.Kind == audit.Login {
			logins[i].How = describeProof(req.words, e.Detail)
		}
	}
	return logins, err
}
