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
	"github.com/gatehouse-auth/gatehouse/oauth/internal/fetch"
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

// clientRegistry finds and changes clients, and fetches what they publish at their URLs.
type clientRegistry struct {
	*settings
	key    secret.Key
	tokens *tokenRecords

	cache           clientCache
	remoteKeys      sync.Map // client id to *remoteKeySet
	trusted, public *fetch.Client
}

// find returns a client that may be served, or [ErrNotFound].
func (reg *clientRegistry) find(ctx context.Context, id string) (*client, error) {
	if c := reg.configured[id]; c != nil {
		return c, nil
	}
	cached := reg.cache.at(reg.config.Now())
	if c, ok := cached.Load(id); ok {
		return c.(*client), nil
	}
	c, err := reg.stored(ctx, id)
	if err != nil {
		return nil, err
	}
	if c.Source == SelfRegistered {
		if reg.registrationClosedTo(c) {
			return nil, ErrNotFound
		}
		rules := reg.config.Registration
		c.commonRoles, c.SecondFactor = rules.Roles, c.SecondFactor || rules.SecondFactor
	}
	cached.Store(id, c)
	return c, nil
}

func (reg *clientRegistry) stored(ctx context.Context, id string) (*client, error) {
	if len(id) > 255 || !isWord(id) {
		return nil, ErrNotFound
	}
	record, err := reg.config.Store.Client(ctx, id)
	if err != nil {
		return nil, err
	}
	return reg.open(record)
}

func (reg *clientRegistry) open(record ClientRecord) (*client, error) {
	c, err := secret.OpenJSON[*client](reg.key.For("client", record.ID), record.Sealed)
	if err != nil {
		return nil, fmt.Errorf("client %s: %w", record.ID, err)
	}
	c.version = record.Version
	return c, c.readKeys()
}

func (reg *clientRegistry) seal(c *client) (ClientRecord, error) {
	if err := reg.prepare(c); err != nil {
		return ClientRecord{}, &ClientError{Err: err}
	}
	sealed, err := secret.SealJSON(reg.key.For("client", c.ID), c)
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
func (reg *clientRegistry) renewSecret(c *client) string {
	var random [32]byte
	rand.Read(random[:])
	text := hex.EncodeToString(random[:])
	c.Secret, c.SecretHash, c.SecretExpires = "", secret.Hash(text).String(), time.Time{}
	if c.secretIsKey() {
		c.Secret = text
	}
	if life := reg.lifetimes(c).Secret; life > 0 {
		c.SecretExpires = reg.config.Now().Add(life)
	}
	return text
}

func (reg *clientRegistry) add(ctx context.Context, c *client, limit int) (newSecret string, _ error) {
	c.ID, c.Created = strings.ToLower(rand.Text()), reg.config.Now()
	if c.wantsSecret() {
		newSecret = reg.renewSecret(c)
	}
	record, err := reg.seal(c)
	if err != nil {
		return "", err
	}
	return newSecret, reg.config.Store.AddClient(ctx, record, limit)
}

func (reg *clientRegistry) change(ctx context.Context, id string, change func(*client) error) (*client, error) {
	if reg.configured[id] != nil {
		return nil, errConfigured(id)
	}
	defer reg.cache.forget()
	c, err := reg.stored(ctx, id)
	if err != nil {
		return nil, err
	}
	if err := change(c); err != nil {
		return nil, err
	}
	record, err := reg.seal(c)
	if err != nil {
		return nil, err
	}
	err = reg.config.Store.ReplaceClient(ctx, record)
	if errors.Is(err, ErrNotFound) {
		err = &ClientError{ID: id, Err: errors.New("it was changed or deleted meanwhile; try again")}
	}
	return c, err
}

func (reg *clientRegistry) list(ctx context.Context) ([]ClientStatus, error) {
	list := []ClientStatus{}
	for _, id := range slices.Sorted(maps.Keys(reg.configured)) {
		list = append(list, reg.configured[id].status(""))
	}
	records, err := reg.config.Store.Clients(ctx)
	if err != nil {
		return nil, err
	}
	for _, record := range records {
		c, err := reg.open(record)
		if err != nil {
			return nil, err
		}
		list = append(list, c.status(""))
	}
	return list, nil
}

func (reg *clientRegistry) delete(ctx context.Context, id string) error {
	if reg.configured[id] != nil {
		return errConfigured(id)
	}
	held, err := reg.config.Store.DeleteClient(ctx, id)
	reg.cache.forget()
	reg.remoteKeys.Delete(id)
	reg.tokens.release(ctx, held...)
	return err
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
	newSecret, err := is.clients.add(ctx, c, 0)
	if err != nil {
		return ClientStatus{}, err
	}
	return c.status(newSecret), nil
}

// Clients lists all clients, those of the configuration first.
func (is *Issuer) Clients(ctx context.Context) ([]ClientStatus, error) { return is.clients.list(ctx) }

// Client returns one client, or [ErrNotFound].
func (is *Issuer) Client(ctx context.Context, id string) (ClientStatus, error) {
	c := is.configured[id]
	if c == nil {
		var err error
		c, err = is.clients.stored(ctx, id)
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
	c, err := is.clients.change(ctx, defined.ID, func(c *client) error {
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
			newSecret = is.clients.renewSecret(c)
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
	c, err := is.clients.change(ctx, id, func(c *client) error {
		if !c.hasSecret() {
			return &ClientError{ID: id, Err: errors.New("it has no secret")}
		}
		newSecret, c.ManagementHash = is.clients.renewSecret(c), ""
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
	_, err := is.clients.change(ctx, id, func(c *client) error {
		c.JWKS, c.JWKSURL, c.ManagementHash = jwks, jwksURL, ""
		return nil
	})
	return err
}

// DeleteClient deletes a stored client, and ends its consents and tokens.
func (is *Issuer) DeleteClient(ctx context.Context, id string) error {
	return is.clients.delete(ctx, id)
}
