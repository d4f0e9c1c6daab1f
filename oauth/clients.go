package oauth

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

// clientFreshness is how soon a change that another node made to a client is seen.
const clientFreshness = time.Second

// ClientStatus is a client as an operator sees it. Its Secret is set only by the
// call that generated it.
type ClientStatus struct {
	Client
	Source        ClientSource `json:"source"`
	Created       time.Time    `json:"created,omitzero"`
	SecretExpires time.Time    `json:"secret_expires,omitzero"`
}

func (c *client) status(newSecret string) ClientStatus {
	status := ClientStatus{Client: c.Client, Source: c.Source, Created: c.Created, SecretExpires: c.SecretExpires}
	status.Secret = newSecret
	return status
}

// clientCache saves a read of the store for each request of a busy client. Replacing the
// whole map also discards any result that was being read at the time.
type clientCache struct {
	mu      sync.Mutex
	clients *sync.Map
	since   time.Time
}

func (cache *clientCache) at(now time.Time) *sync.Map {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.clients == nil || now.Sub(cache.since).Abs() >= clientFreshness {
		cache.clients, cache.since = new(sync.Map), now
	}
	return cache.clients
}

func (cache *clientCache) forget() {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	cache.clients = nil
}

// client returns a client that may be served, or [ErrNotFound].
func (is *Issuer) client(ctx context.Context, id string) (*client, error) {
	if c := is.configured[id]; c != nil {
		return c, nil
	}
	cached := is.stored.at(is.config.Now())
	if c, ok := cached.Load(id); ok {
		return c.(*client), nil
	}
	c, err := is.storedClient(ctx, id)
	if err != nil {
		return nil, err
	}
	if c.Source == SelfRegistered {
		if is.registrationClosedTo(c) {
			return nil, ErrNotFound
		}
		rules := is.config.Registration
		c.commonRoles, c.SecondFactor = rules.Roles, c.SecondFactor || rules.SecondFactor
	}
	cached.Store(id, c)
	return c, nil
}

func (is *Issuer) storedClient(ctx context.Context, id string) (*client, error) {
	if len(id) > 255 || !isWord(id) {
		return nil, ErrNotFound
	}
	record, err := is.config.Store.Client(ctx, id)
	if err != nil {
		return nil, err
	}
	return is.openClient(record)
}

func (is *Issuer) openClient(record ClientRecord) (*client, error) {
	c, err := secret.OpenJSON[*client](is.key.For("client", record.ID), record.Sealed)
	if err != nil {
		return nil, fmt.Errorf("client %s: %w", record.ID, err)
	}
	c.version = record.Version
	return c, c.readKeys()
}

func (is *Issuer) sealClient(c *client) (ClientRecord, error) {
	if err := is.prepare(c); err != nil {
		return ClientRecord{}, &ClientError{Err: err}
	}
	sealed, err := secret.SealJSON(is.key.For("client", c.ID), c)
	return ClientRecord{ID: c.ID, Version: c.version, SelfRegistered: c.Source == SelfRegistered, Sealed: sealed}, err
}

func (c *client) wantsSecret() bool {
	if c.Type == Public || c.AuthMethod == authNone {
		return false
	}
	return c.secretIsKey() || strings.HasPrefix(c.AuthMethod, "client_secret_") || c.AuthMethod == "" && !c.hasKeys()
}

func (c *client) dropSecret() { c.Secret, c.SecretHash, c.SecretExpires = "", "", time.Time{} }

// renewSecret returns a secret that is long enough for HS512 and needs no escaping.
func (is *Issuer) renewSecret(c *client) string {
	var random [32]byte
	rand.Read(random[:])
	text := hex.EncodeToString(random[:])
	c.Secret, c.SecretHash, c.SecretExpires = "", secret.Hash(text).String(), time.Time{}
	if c.secretIsKey() {
		c.Secret = text
	}
	if life := is.lifetimes(c).Secret; life > 0 {
		c.SecretExpires = is.config.Now().Add(life)
	}
	return text
}

func (is *Issuer) addClient(ctx context.Context, c *client, limit int) (newSecret string, _ error) {
	c.ID, c.Created = strings.ToLower(rand.Text()), is.config.Now()
	if c.wantsSecret() {
		newSecret = is.renewSecret(c)
	}
	record, err := is.sealClient(c)
	if err != nil {
		return "", err
	}
	return newSecret, is.config.Store.AddClient(ctx, record, limit)
}

func (is *Issuer) changeClient(ctx context.Context, id string, change func(*client) error) (*client, error) {
	if is.configured[id] != nil {
		return nil, errConfigured(id)
	}
	defer is.stored.forget()
	c, err := is.storedClient(ctx, id)
	if err != nil {
		return nil, err
	}
	if err := change(c); err != nil {
		return nil, err
	}
	record, err := is.sealClient(c)
	if err != nil {
		return nil, err
	}
	err = is.config.Store.ReplaceClient(ctx, record)
	if errors.Is(err, ErrNotFound) {
		err = &ClientError{ID: id, Err: errors.New("it was changed or deleted meanwhile; try again")}
	}
	return c, err
}

func errConfigured(id string) error {
	return &ClientError{ID: id, Err: errors.New("it is defined in the configuration; change it there")}
}

// AddClient stores a client, whose id and secret it generates. A fault in the
// definition is a [*ClientError].
func (is *Issuer) AddClient(ctx context.Context, defined Client) (ClientStatus, error) {
	if defined.ID != "" || defined.Secret != "" {
		return ClientStatus{}, &ClientError{Err: errors.New("the id and the secret are generated; leave them out")}
	}
	c := &client{Client: defined, Source: Added}
	newSecret, err := is.addClient(ctx, c, 0)
	if err != nil {
		return ClientStatus{}, err
	}
	return c.status(newSecret), nil
}

// Clients lists all clients, those of the configuration first.
func (is *Issuer) Clients(ctx context.Context) ([]ClientStatus, error) {
	list := []ClientStatus{}
	for _, id := range slices.Sorted(maps.Keys(is.configured)) {
		list = append(list, is.configured[id].status(""))
	}
	records, err := is.config.Store.Clients(ctx)
	if err != nil {
		return nil, err
	}
	for _, record := range records {
		c, err := is.openClient(record)
		if err != nil {
			return nil, err
		}
		list = append(list, c.status(""))
	}
	return list, nil
}

// Client returns one client, or [ErrNotFound].
func (is *Issuer) Client(ctx context.Context, id string) (ClientStatus, error) {
	c := is.configured[id]
	if c == nil {
		var err error
		c, err = is.storedClient(ctx, id)
		if err != nil {
			return ClientStatus{}, err
		}
	}
	return c.status(""), nil
}

// UpdateClient replaces the definition of the stored client that has its id. If
// the client now needs a secret that the issuer does not hold, it gets a new one,
// which is returned. A client that registered itself can no longer manage its
// registration, or it could undo the change. A fault in the definition is a [*ClientError].
func (is *Issuer) UpdateClient(ctx context.Context, defined Client) (ClientStatus, error) {
	if defined.Secret != "" {
		return ClientStatus{}, &ClientError{ID: defined.ID, Err: errors.New("the secret is generated; leave it out")}
	}
	var newSecret string
	c, err := is.changeClient(ctx, defined.ID, func(c *client) error {
		if len(defined.GrantTypes) > 0 && !slices.Equal(defined.GrantTypes, c.GrantTypes) && slices.Equal(defined.ResponseTypes, c.ResponseTypes) {
			// Unchanged response types would bring back a grant type that has been removed.
			defined.ResponseTypes = union(responsesFor(defined.GrantTypes), slices.DeleteFunc(slices.Clone(c.ResponseTypes), func(response string) bool {
				return len(without(grantsBehind([]string{response}), defined.GrantTypes...)) > 0
			}))
		}
		defined.Secret = c.Secret
		c.Client, c.ManagementHash = defined, ""
		switch {
		case c.Type == Public || c.AuthMethod == authNone || c.AuthMethod == authPrivateKeyJWT && !c.secretIsKey():
			c.dropSecret()
		case c.wantsSecret() && (!c.hasSecret() || c.secretIsKey() && c.Secret == ""):
			newSecret = is.renewSecret(c)
		case !c.secretIsKey():
			c.Secret = "" // the hash will do
		}
		return nil
	})
	if err != nil {
		return ClientStatus{}, err
	}
	return c.status(newSecret), nil
}

// RotateClientSecret gives a stored client a new secret. The old one stops working,
// and so does a registration access token, which may have leaked with it.
func (is *Issuer) RotateClientSecret(ctx context.Context, id string) (ClientStatus, error) {
	var newSecret string
	c, err := is.changeClient(ctx, id, func(c *client) error {
		if !c.hasSecret() {
			return &ClientError{ID: id, Err: errors.New("it has no secret")}
		}
		newSecret, c.ManagementHash = is.renewSecret(c), ""
		return nil
	})
	if err != nil {
		return ClientStatus{}, err
	}
	return c.status(newSecret), nil
}

// SetClientKeys replaces the public keys of a stored client with a key set, or
// with the URL of one. A registration access token stops working.
func (is *Issuer) SetClientKeys(ctx context.Context, id string, jwks json.RawMessage, jwksURL string) error {
	_, err := is.changeClient(ctx, id, func(c *client) error {
		c.JWKS, c.JWKSURL, c.ManagementHash = jwks, jwksURL, ""
		return nil
	})
	return err
}

// DeleteClient deletes a stored client, and ends its consents and tokens.
func (is *Issuer) DeleteClient(ctx context.Context, id string) error {
	if is.configured[id] != nil {
		return errConfigured(id)
	}
	held, err := is.config.Store.DeleteClient(ctx, id)
	is.stored.forget()
	is.remoteKeys.Delete(id)
	is.release(ctx, held...)
	return err
}
