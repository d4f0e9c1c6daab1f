package console

import (
	"cmp"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/internal/core/account"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

type clientList struct {
	Search  string
	Clients []oauth.ClientStatus
}

var clientsPage = newPage[clientList]("clients.html")

func showClients(req *request) error {
	clients, err := req.op.Clients(req.ctx)
	if err != nil {
		return err
	}
	search := req.query.Get("q")
	folded := func(text string) string { return strings.Join(account.SearchWords(text), " ") }
	wanted := folded(search)
	clients = slices.DeleteFunc(clients, func(c oauth.ClientStatus) bool { return !strings.Contains(folded(c.Name+" "+c.ID), wanted) })
	slices.SortStableFunc(clients, func(a, b oauth.ClientStatus) int {
		return strings.Compare(folded(titleOf(a.Client)), folded(titleOf(b.Client)))
	})
	return clientsPage.show(req, clientList{search, clients})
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
func viewOf(req *request, c admin.ClientCase, allFields bool) (v *clientView, err error) {
	v = &clientView{ClientCase: c}
	v.Issuer, err = req.op.Issuer(req.ctx)
	v.Groups = clientFields(&v.Client, v.Issuer, allFields || req.op.Grants().Has(admin.Administrator))
	return v, err
}

func showClient(req *request) error {
	c, err := req.op.Client(req.ctx, req.id())
	if err != nil {
		return err
	}
	v, err := viewOf(req, c, true)
	if err != nil {
		return err
	}
	return clientPage.show(req, v)
}

// changeable returns the page's client, unless the operator may not change it.
func changeable(req *request) (*clientView, error) {
	c, err := req.op.Client(req.ctx, req.id())
	if err != nil {
		return nil, err
	} else if c.Limit != "" {
		return nil, admin.ForbiddenError(c.Limit)
	}
	return viewOf(req, c, false)
}

func beginClientChange(req *request, show func(*clientView) error) error {
	v, err := changeable(req)
	if err == nil {
		err = req.op.BeginChange(req.ctx, admin.ClientAdministrator)
	}
	if err != nil {
		return err
	}
	return show(v)
}

func showNewClient(req *request) error {
	v, err := viewOf(req, admin.ClientCase{}, false)
	if err == nil {
		err = req.op.BeginChange(req.ctx, admin.ClientAdministrator)
	}
	if err != nil {
		return err
	}
	return clientFormPage.show(req, v)
}

func submitNewClient(req *request) error {
	v, err := viewOf(req, admin.ClientCase{}, false)
	if err != nil {
		return err
	}
	var added oauth.ClientStatus
	err = readFields(v.Groups, req.R.PostForm)
	if err == nil {
		added, err = req.op.AddClient(req.ctx, v.Client)
	}
	return afterClientForm(req, v, added, "client-added", err)
}

func showClientEdit(req *request) error {
	return beginClientChange(req, func(v *clientView) error { return clientFormPage.show(req, v) })
}

func submitClientEdit(req *request) error {
	v, err := changeable(req)
	if err != nil {
		return err
	}
	var saved oauth.ClientStatus
	err = readFields(v.Groups, req.R.PostForm)
	if err == nil {
		saved, err = req.op.UpdateClient(req.ctx, v.Client)
	}
	return afterClientForm(req, v, saved, "saved", err)
}

func afterClientForm(req *request, v *clientView, stored oauth.ClientStatus, done string, err error) error {
	if err != nil {
		return clientFormPage.retry(req, v, err)
	} else if stored.Secret != "" {
		return showCredentials(req, v, stored)
	}
	return req.Redirect(link("/client", "id", stored.ID, "done", done))
}

func showCredentials(req *request, v *clientView, c oauth.ClientStatus) error {
	return handoverPage.show(req, handover{
		Title: "Client credentials", Subject: titleOf(c.Client), Text: "Copy these into the application now. The secret is not shown again.",
		Values: [][2]string{{"Issuer", v.Issuer.URL}, {"Client ID", c.ID}, {"Client secret", c.Secret}}, Back: link("/client", "id", c.ID),
	})
}

func askAboutClient(req *request, title, text string) error {
	return beginClientChange(req, func(v *clientView) error {
		return questionPage.show(req, question{
			Title: title, Subject: titleOf(v.Client), Text: []string{text}, Button: title, Dangerous: true, Back: link("/client", "id", v.ID),
		})
	})
}

func showSecretRotation(req *request) error {
	return askAboutClient(req, "Replace the secret", "The old secret stops working at once, so the application fails until it has the new one.")
}

func submitSecretRotation(req *request) error {
	rotated, err := req.op.RotateSecret(req.ctx, req.id())
	if err != nil {
		return err
	}
	v, err := viewOf(req, admin.ClientCase{}, false)
	if err != nil {
		return err
	}
	return showCredentials(req, v, rotated)
}

func showClientKeys(req *request) error {
	return beginClientChange(req, func(v *clientView) error {
		v.Groups = []fieldGroup{{Fields: keyFields(&v.Client)}}
		return clientKeysPage.show(req, v)
	})
}

func submitClientKeys(req *request) error {
	v, err := changeable(req)
	if err != nil {
		return err
	}
	typed := v.Client
	v.Groups = []fieldGroup{{Fields: keyFields(&typed)}}
	keys, done := admin.ClientKeys{}, "fetched"
	if req.field("fetch") == "" {
		err = readFields(v.Groups, req.R.PostForm)
		keys, done = (admin.ClientKeys{JWKS: typed.JWKS, URL: typed.JWKSURL}), "keys"
		if err == nil && keys.JWKS == nil && keys.URL == "" {
			err = admin.InvalidError("Enter the keys or their URL.")
		}
	}
	if err == nil {
		_, err = req.op.UpdateKeys(req.ctx, v.ID, keys)
	}
	if err != nil {
		return clientKeysPage.retry(req, v, err)
	}
	return req.Redirect(link("/client", "id", v.ID, "done", done))
}

func showClientDeletion(req *request) error {
	return askAboutClient(req, "Delete the client", "Its tokens stop working and its users' consents are forgotten. This cannot be undone.")
}

func submitClientDeletion(req *request) error {
	if err := req.op.DeleteClient(req.ctx, req.id()); err != nil {
		return err
	}
	return req.Redirect(link("/clients", "done", "client-gone"))
}

type issuerView struct {
	oauth.Description
	Keys []oauth.KeyStatus
}

var (
	issuerPage   = newPage[issuerView]("issuer.html")
	rotationPage = newPage[struct{}]("rotation.html")
)

func showIssuer(req *request) (err error) {
	var v issuerView
	v.Description, err = req.op.Issuer(req.ctx)
	if err != nil {
		return err
	}
	v.Keys, err = req.op.Keys(req.ctx)
	if err != nil {
		return err
	}
	return issuerPage.show(req, v)
}

func showKeyRotation(req *request) error {
	if err := req.op.BeginChange(req.ctx, admin.Administrator); err != nil {
		return err
	}
	return rotationPage.show(req, struct{}{})
}

func submitKeyRotation(req *request) error {
	if err := req.op.RotateKeys(req.ctx, oauth.Rotation(req.field("rotation"))); err != nil {
		return rotationPage.retry(req, struct{}{}, err)
	}
	return req.Redirect(link("/issuer", "done", "rotated"))
}
