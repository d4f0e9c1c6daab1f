package console

import (
	"cmp"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/auth/local"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

type clientList struct {
	Search  string
	Clients []oauth.ClientStatus
}

var clientsPage = newPage[clientList]("clients.html")

func showClients(x *exchange) error {
	clients, err := x.op.Clients(x.ctx)
	if err != nil {
		return err
	}
	search := x.query.Get("q")
	folded := func(text string) string { return strings.Join(account.SearchWords(text), " ") }
	wanted := folded(search)
	clients = slices.DeleteFunc(clients, func(c oauth.ClientStatus) bool { return !strings.Contains(folded(c.Name+" "+c.ID), wanted) })
	slices.SortStableFunc(clients, func(a, b oauth.ClientStatus) int {
		return strings.Compare(folded(titleOf(a.Client)), folded(titleOf(b.Client)))
	})
	return clientsPage.show(x, clientList{search, clients})
}

func titleOf(c oauth.Client) string { return cmp.Or(c.Name, c.ID) }

// clientView is for a new client if its ID is empty.
type clientView struct {
	admin.ClientCase
	Issuer oauth.Description
	Groups []fieldGroup
}

// UsesSecret reports whether there could be a secret to replace.
func (v *clientView) UsesSecret() bool {
	return v.Type != oauth.Public && v.AuthMethod != "private_key_jwt"
}

var (
	clientPage     = newPage[*clientView]("client.html")
	clientFormPage = newPage[*clientView]("client-form.html")
	clientKeysPage = newPage[*clientView]("client-keys.html")
)

// viewOf binds the fields of a form to a client.
func viewOf(x *exchange, c admin.ClientCase, allFields bool) (v *clientView, err error) {
	v = &clientView{ClientCase: c}
	v.Issuer, err = x.op.Issuer(x.ctx)
	v.Groups = clientFields(&v.Client, v.Issuer, allFields || x.op.Grants().Has(admin.Administrator))
	return v, err
}

func showClient(x *exchange) error {
	c, err := x.op.Client(x.ctx, x.id())
	if err != nil {
		return err
	}
	v, err := viewOf(x, c, true)
	if err != nil {
		return err
	}
	return clientPage.show(x, v)
}

// changeable returns the page's client, unless the operator may not change it.
func changeable(x *exchange) (*clientView, error) {
	c, err := x.op.Client(x.ctx, x.id())
	if err != nil {
		return nil, err
	} else if c.Limit != "" {
		return nil, admin.ForbiddenError(c.Limit)
	}
	return viewOf(x, c, false)
}

func beginClientChange(x *exchange, show func(*clientView) error) error {
	v, err := changeable(x)
	if err == nil {
		err = x.op.BeginChange(x.ctx, admin.ClientAdministrator)
	}
	if err != nil {
		return err
	}
	return show(v)
}

func showNewClient(x *exchange) error {
	v, err := viewOf(x, admin.ClientCase{}, false)
	if err == nil {
		err = x.op.BeginChange(x.ctx, admin.ClientAdministrator)
	}
	if err != nil {
		return err
	}
	return clientFormPage.show(x, v)
}

func submitNewClient(x *exchange) error {
	v, err := viewOf(x, admin.ClientCase{}, false)
	if err != nil {
		return err
	}
	var added oauth.ClientStatus
	if err = readFields(v.Groups, x.R.PostForm); err == nil {
		added, err = x.op.AddClient(x.ctx, v.Client)
	}
	return afterClientForm(x, v, added, "client-added", err)
}

func showClientEdit(x *exchange) error {
	return beginClientChange(x, func(v *clientView) error { return clientFormPage.show(x, v) })
}

func submitClientEdit(x *exchange) error {
	v, err := changeable(x)
	if err != nil {
		return err
	}
	var saved oauth.ClientStatus
	if err = readFields(v.Groups, x.R.PostForm); err == nil {
		saved, err = x.op.UpdateClient(x.ctx, v.Client)
	}
	return afterClientForm(x, v, saved, "saved", err)
}

func afterClientForm(x *exchange, v *clientView, stored oauth.ClientStatus, done string, err error) error {
	if err != nil {
		return clientFormPage.retry(x, v, err)
	} else if stored.Secret != "" {
		return showCredentials(x, v, stored)
	}
	return x.Redirect(link("/client", "id", stored.ID, "done", done))
}

func showCredentials(x *exchange, v *clientView, c oauth.ClientStatus) error {
	return handoverPage.show(x, handover{
		Title: "Client credentials", Subject: titleOf(c.Client), Text: "Copy these into the application now. The secret is not shown again.",
		Values: [][2]string{{"Issuer", v.Issuer.URL}, {"Client ID", c.ID}, {"Client secret", c.Secret}}, Back: link("/client", "id", c.ID),
	})
}

func askAboutClient(x *exchange, title, text string) error {
	return beginClientChange(x, func(v *clientView) error {
		return questionPage.show(x, question{
			Title: title, Subject: titleOf(v.Client), Text: []string{text}, Button: title, Dangerous: true, Back: link("/client", "id", v.ID),
		})
	})
}

func showSecretRotation(x *exchange) error {
	return askAboutClient(x, "Replace the secret", "The old secret stops working at once, so the application fails until it has the new one.")
}

func submitSecretRotation(x *exchange) error {
	rotated, err := x.op.RotateSecret(x.ctx, x.id())
	if err != nil {
		return err
	}
	v, err := viewOf(x, admin.ClientCase{}, false)
	if err != nil {
		return err
	}
	return showCredentials(x, v, rotated)
}

func showClientKeys(x *exchange) error {
	return beginClientChange(x, func(v *clientView) error {
		v.Groups = []fieldGroup{{Fields: keyFields(&v.Client)}}
		return clientKeysPage.show(x, v)
	})
}

func submitClientKeys(x *exchange) error {
	v, err := changeable(x)
	if err != nil {
		return err
	}
	typed := v.Client
	v.Groups = []fieldGroup{{Fields: keyFields(&typed)}}
	keys, done := admin.ClientKeys{}, "fetched"
	if x.field("fetch") == "" {
		err = readFields(v.Groups, x.R.PostForm)
		if keys, done = (admin.ClientKeys{JWKS: typed.JWKS, URL: typed.JWKSURL}), "keys"; err == nil && keys.JWKS == nil && keys.URL == "" {
			err = local.InvalidError("Enter the keys or their URL.")
		}
	}
	if err == nil {
		_, err = x.op.UpdateKeys(x.ctx, v.ID, keys)
	}
	if err != nil {
		return clientKeysPage.retry(x, v, err)
	}
	return x.Redirect(link("/client", "id", v.ID, "done", done))
}

func showClientDeletion(x *exchange) error {
	return askAboutClient(x, "Delete the client", "Its tokens stop working and its users' consents are forgotten. This cannot be undone.")
}

func submitClientDeletion(x *exchange) error {
	if err := x.op.DeleteClient(x.ctx, x.id()); err != nil {
		return err
	}
	return x.Redirect(link("/clients", "done", "client-gone"))
}
