package oauth

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"
)

const (
	// maxStrangersAssertions is how many ids are remembered for one such client.
	maxStrangersAssertions = 1000

	// unusedRegistrationLife is how long a place is kept for a client with no users.
	unusedRegistrationLife = 24 * time.Hour
)

// anyonesClient reports whether a stranger could have registered the client. Its
// credentials then vouch for nothing, and its URLs may lead anywhere.
func (s *settings) anyonesClient(c *client) bool {
	return c.Source == SelfRegistered && s.config.Registration.Open
}

// shutOut reports whether a self-registered client came by a way that has been closed
// since. A stranger's would otherwise gain the trust that is given to a token's holder.
func (s *settings) shutOut(c *client) bool {
	rules := s.config.Registration
	return rules == nil || c.Uninvited && !rules.Open
}

// needsNoTrust reports whether a stranger could make requests as such a client.
func (s *settings) needsNoTrust(c *client) bool { return c.Type == Public || s.anyonesClient(c) }

// strangeToUser reports whether the client is anyone's, and the visitor is not
// known to have allowed it. No error is sent there unasked, or prompt=none would
// make the issuer an open redirector.
func (is *Issuer) strangeToUser(ctx context.Context, d *deal) bool {
	if !is.anyonesClient(d.client) {
		return false
	}
	_, known, _ := is.newItems(ctx, d) // a failure leaves it unknown
	return !known
}

// limitStrangers limits the work that such a client can cause from one address.
func (is *Issuer) limitStrangers(r *http.Request, c *client) error {
	if !is.anyonesClient(c) {
		return nil
	}
	return is.limitStart(r, c)
}

// limitStart is like limitStrangers, and covers public clients too.
func (is *Issuer) limitStart(r *http.Request, c *client) error {
	if is.needsNoTrust(c) && !is.starts.allow(is.addressKey(r), is.config.Now()) {
		return tooMany(ErrFull)
	}
	return nil
}

// limitRegistration counts a registration or a change to one, each of which is audited.
func (is *Issuer) limitRegistration(r *http.Request) error {
	now := is.config.Now()
	if !is.config.Registration.Open || is.registrations.allow(is.addressKey(r), now) && is.allRegistrations.allow("", now) {
		return nil
	}
	return refuse(unavailable, "there have been too many registrations; try again later").withStatus(http.StatusTooManyRequests)
}

// dropUnusedRegistrations makes room once open registration is full, so that one
// flood does not close it for good.
func (is *Issuer) dropUnusedRegistrations(ctx context.Context) error {
	rules := is.config.Registration
	if rules == nil || !rules.Open {
		return nil
	}
	clients, err := is.Clients(ctx)
	clients = slices.DeleteFunc(clients, func(c ClientStatus) bool { return c.Source != SelfRegistered })
	if len(clients) < rules.MaxClients {
		return err
	}
	used, err := is.config.Store.ConsentedClients(ctx)
	if err != nil {
		return err
	}
	for _, c := range clients {
		// A client with credentials of its own is in use with no consent.
		if slices.Contains(used, c.ID) || slices.Contains(c.GrantTypes, GrantClientCredentials) || is.config.Now().Sub(c.Created) < unusedRegistrationLife {
			continue
		}
		switch err := is.DeleteClient(ctx, c.ID); {
		case errors.Is(err, ErrNotFound): // another node was quicker
		case err != nil:
			return err
		case is.config.Audit != nil:
			is.config.Audit(ctx, Event{Kind: "client_deleted", ClientID: c.ID, Detail: "no user allowed it, and registration was full"})
		}
	}
	return nil
}
