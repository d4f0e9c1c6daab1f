package admin

import (
	"context"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

// ClientCase is a client with what an operator may do about it.
type ClientCase struct {
	oauth.ClientStatus

	// Limit says why the operator may change nothing.
	Limit string
}

// beyondClientAdministrator returns why only an administrator may change a client or hold
// its secret. It returns nil for a client that can only log users in.
func (ac *Actions) beyondClientAdministrator(c oauth.ClientStatus) error {
	called := slices.Concat([]string{c.JWKSURL, c.BackchannelLogoutURI}, c.RequestURIs)
	var power string
	switch {
	case len(c.Audiences) > 0 || len(ac.Issuer.Issuer.AudiencesOf(c)) > 0 || c.ID != "" && ac.IsAudience(c.ID):
		power = "can get tokens for an API"
	case c.Type == oauth.ResourceServer || len(c.Resources) > 0:
		power = "can read other clients' tokens"
	case slices.Contains(c.GrantTypes, oauth.GrantPassword):
		power = "handles users' passwords"
	case slices.ContainsFunc(called, func(link string) bool { return link != "" && !strings.HasPrefix(link, "https://") }):
		// Caddy's own admin endpoint is one such address.
		power = "has Gatehouse call an address without https"
	default:
		return nil
	}
	return ForbiddenError("Only an administrator can add or change a client that " + power + ".")
}

// issuer checks a grant, and that there is an issuer.
func (op *Operator) issuer(ctx context.Context, grant Grants) (*IssuerActions, error) {
	if err := op.Require(ctx, grant); err != nil {
		return nil, err
	}
	if op.actions.Issuer == nil {
		return nil, ErrNoIssuer
	}
	return op.actions.Issuer, nil
}

// Issuer is [IssuerActions.Describe], for client administrators.
func (op *Operator) Issuer(ctx context.Context) (oauth.Description, error) {
	issuer, err := op.issuer(ctx, ClientAdministrator)
	if err != nil {
		return oauth.Description{}, err
	}
	return issuer.Describe(), nil
}

// Clients is [IssuerActions.Clients], for client administrators.
func (op *Operator) Clients(ctx context.Context) ([]oauth.ClientStatus, error) {
	issuer, err := op.issuer(ctx, ClientAdministrator)
	if err != nil {
		return nil, err
	}
	return issuer.Clients(ctx)
}

// Client is [IssuerActions.Client], for client administrators.
func (op *Operator) Client(ctx context.Context, id string) (c ClientCase, _ error) {
	issuer, err := op.issuer(ctx, ClientAdministrator)
	if err == nil {
		c.ClientStatus, err = issuer.Client(ctx, id)
	}
	if err != nil {
		return c, err
	}
	if c.Source == oauth.Configured {
		c.Limit = "This client is defined in the configuration. Change it there."
	} else if why := op.actions.beyondClientAdministrator(c.ClientStatus); why != nil && !op.grants.Has(Administrator) {
		c.Limit = why.Error()
	}
	return c, nil
}

// confine returns a client as the operator may store it. A client administrator's gets no
// audiences, not even those that are configured later.
func (op *Operator) confine(ctx context.Context, c oauth.Client) (oauth.Client, error) {
	if op.grants.Has(Administrator) {
		return c, nil
	}
	c.NoAudiences = true
	if why := op.actions.beyondClientAdministrator(oauth.ClientStatus{Client: c, Source: oauth.Added}); why != nil {
		return c, op.refuseFor(ctx, "client "+c.Name, why)
	}
	return c, nil
}

// changeClient comes before every change to a client that exists.
func (op *Operator) changeClient(ctx context.Context, id string) (context.Context, oauth.Client, error) {
	ctx, err := op.change(ctx, ClientAdministrator)
	if err != nil {
		return ctx, oauth.Client{}, err
	}
	c, err := op.Client(ctx, id)
	if err == nil && c.Limit != "" {
		err = op.refuseFor(ctx, "client "+id, ForbiddenError(c.Limit))
	}
	return ctx, c.Client, err
}

// takeClient is changeClient for a change that hands the operator a client's credentials.
func (op *Operator) takeClient(ctx context.Context, id string, keysURL string) (context.Context, error) {
	ctx, c, err := op.changeClient(ctx, id)
	if err != nil {
		return ctx, err
	}
	wanted := c
	wanted.JWKSURL = keysURL
	wanted, err = op.confine(ctx, wanted)
	if err == nil && wanted.NoAudiences != c.NoAudiences {
		c.NoAudiences = true
		_, err = op.actions.Issuer.UpdateClient(ctx, op.actor(), c)
	}
	return ctx, err
}

// AddClient is [IssuerActions.AddClient], for client administrators.
func (op *Operator) AddClient(ctx context.Context, c oauth.Client) (oauth.ClientStatus, error) {
	issuer, err := op.issuer(ctx, ClientAdministrator)
	if err == nil {
		ctx, err = op.change(ctx, ClientAdministrator)
	}
	if err == nil {
		c, err = op.confine(ctx, c)
	}
	if err != nil {
		return oauth.ClientStatus{}, err
	}
	return issuer.AddClient(ctx, op.actor(), c)
}

// UpdateClient is [IssuerActions.UpdateClient], for client administrators.
func (op *Operator) UpdateClient(ctx context.Context, c oauth.Client) (oauth.ClientStatus, error) {
	ctx, _, err := op.changeClient(ctx, c.ID)
	if err == nil {
		c, err = op.confine(ctx, c)
	}
	if err != nil {
		return oauth.ClientStatus{}, err
	}
	return op.actions.Issuer.UpdateClient(ctx, op.actor(), c)
}

// RotateSecret is [IssuerActions.RotateSecret], for client administrators.
func (op *Operator) RotateSecret(ctx context.Context, id string) (oauth.ClientStatus, error) {
	ctx, err := op.takeClient(ctx, id, "")
	if err != nil {
		return oauth.ClientStatus{}, err
	}
	return op.actions.Issuer.RotateSecret(ctx, op.actor(), id)
}

// UpdateKeys is [IssuerActions.UpdateKeys], for client administrators.
func (op *Operator) UpdateKeys(ctx context.Context, id string, keys ClientKeys) ([]string, error) {
	ctx, err := op.takeClient(ctx, id, keys.URL)
	if err != nil {
		return nil, err
	}
	return op.actions.Issuer.UpdateKeys(ctx, op.actor(), id, keys)
}

// DeleteClient is [IssuerActions.DeleteClient], for client administrators.
func (op *Operator) DeleteClient(ctx context.Context, id string) error {
	ctx, _, err := op.changeClient(ctx, id)
	if err != nil {
		return err
	}
	return op.actions.Issuer.DeleteClient(ctx, op.actor(), id)
}

// Keys is [IssuerActions.Keys], for client administrators.
func (op *Operator) Keys(ctx context.Context) ([]oauth.KeyStatus, error) {
	issuer, err := op.issuer(ctx, ClientAdministrator)
	if err != nil {
		return nil, err
	}
	return issuer.Keys(ctx)
}

// RotateKeys is [IssuerActions.RotateKeys], for administrators.
func (op *Operator) RotateKeys(ctx context.Context, how oauth.Rotation) error {
	issuer, err := op.issuer(ctx, Administrator)
	if err == nil {
		ctx, err = op.change(ctx, Administrator)
	}
	if err == nil {
		_, err = issuer.RotateKeys(ctx, op.actor(), how)
	}
	return err
}
