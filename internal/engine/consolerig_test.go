package engine

import (
	"net/url"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

const (
	consoleURL = loginSite + "/.gatehouse/admin"

	adminsGroup = "cn=it,ou=groups,dc=example,dc=com"
	deskGroup   = "cn=desk,ou=groups,dc=example,dc=com"
)

func groupNamed(name string) []string { return dn.Keys(name) }

// withConsole goes with [rig.staff].
func withConsole(c *Config) {
	withLoginSite(c)
	c.Sources = append(c.Sources, delegate.Source{Name: local.Name})
	c.Admins = Members{Groups: groupNamed(adminsGroup), Users: []string{"named"}}
	c.Console.HelpDesk = Members{Groups: groupNamed(deskGroup)}
	c.Console.ClientAdmins = Members{Users: []string{"developer"}}
}

// staff puts a holder of each grant into the directory.
func (r *rig) staff() {
	for name, groups := range map[string][]string{"boss": {adminsGroup}, "desk": {deskGroup}, "desk2": {deskGroup}, "developer": nil} {
		r.users.add(name, name)
		r.users.edit(name, func(u *fakeUser) { u.Groups = groups })
	}
}

// operator is a browser that has the console open.
type operator struct {
	*visitor.Browser
	phone phone
	token string
}

func (r *rig) operator(username string) *operator {
	r.t.Helper()
	o := &operator{Browser: r.browser()}
	var page *visitor.Page
	o.phone, page = r.enrol(o.Open(consoleURL).LogIn(username, rightPassword))
	page.Expect(200, "Skip to the content")
	o.token = r.formTokenOf(o.Browser)
	return o
}

// formTokenOf is the token that the console would give a browser's session.
func (r *rig) formTokenOf(b *visitor.Browser) string {
	r.t.Helper()
	for _, cookie := range b.Cookies(loginSite) {
		if found, err := r.sessions.Find(r.t.Context(), cookie.Value, loginSite); err == nil {
			return r.Admin.Key.For("console form", found.ID).Tag()
		}
	}
	r.t.Fatal("the browser has no session")
	return ""
}

func (o *operator) get(path string) *visitor.Page { return o.Open(consoleURL + path) }

func (o *operator) post(path string, fields ...string) *visitor.Page {
	return o.Post(consoleURL+path, append(fields, "form_token", o.token)...)
}

// do takes an action on a user.
func (o *operator) do(action admin.UserAction, user string) *visitor.Page {
	return o.post("/user/" + string(action) + "?id=" + url.QueryEscape(user))
}

func (r *rig) tryAtLoginSite(username, password string) *visitor.Page {
	return r.browser().Open(wiki).LogIn(username, password)
}

func (r *rig) profile(user string) admin.Profile {
	r.t.Helper()
	p, err := r.Admin.Profile(r.t.Context(), user)
	r.must(err)
	return p
}

func (r *rig) events(query admin.EventQuery) []admin.Event {
	r.t.Helper()
	page, err := r.Admin.Events(r.t.Context(), query)
	r.must(err)
	return page.Items
}

// changes counts the events that name who made them.
func (r *rig) changes() int { return r.count(`audit WHERE actor <> ''`) }

func (r *rig) expectAbsent(page *visitor.Page, texts ...string) {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(page.Body, text) {
			r.t.Errorf("%s (status %d) shows %q", page.URL, page.Status, text)
		}
	}
}
