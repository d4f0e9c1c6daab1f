package portal

import (
	"net/http"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/session"
	"github.com/gatehouse-auth/gatehouse/internal/site"
)

type profile struct {
	delegate.Properties
	Applications []site.Origin
	LogoutPath   string
}

var accountPage = newPage[profile]("account.html")

func (p *Portal) showAccount(x *exchange) error {
	current, err := p.completeSession(x, session.Need{})
	if err != nil {
		return err
	}
	if current == nil {
		return p.sendToLogin(x, journey{target: site.Target{Origin: x.Origin, URI: accountPath}})
	}
	return accountPage.render(p, x, http.StatusOK, profile{current.Account.Properties, p.Sites.Applications(), logoutPath})
}

// completeSession returns the visitor's session if it meets a need, and whatever
// is asked of everyone. Otherwise it returns nil.
func (p *Portal) completeSession(x *exchange, need session.Need) (*session.Session, error) {
	current, err := p.currentSession(x)
	if current == nil || !current.Proof.Meets(p.Logins.Need(need)) {
		return nil, err
	}
	return current, nil
}
