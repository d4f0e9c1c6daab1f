package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
)

const (
	invalidMetadata = "invalid_client_metadata"

	maxMetadataBytes = 32 << 10
)

// registration is a request or a response of RFC 7591 and RFC 7592. What it leaves
// out of [Client], such as skipping consent, a client cannot give itself.
type registration struct {
	Metadata
	Scope       string `json:"scope,omitempty"`
	SubjectType string `json:"subject_type,omitempty"`

	ID            string `json:"client_id,omitempty"`
	Secret        string `json:"client_secret,omitempty"`
	Issued        int64  `json:"client_id_issued_at,omitempty"`
	SecretExpires *int64 `json:"client_secret_expires_at,omitempty"`
	Token         string `json:"registration_access_token,omitempty"`
	URI           string `json:"registration_client_uri,omitempty"`
}

func readRegistration(r *http.Request) (request registration, _ error) {
	body, err := io.ReadAll(r.Body)
	if err != nil || len(body) > maxMetadataBytes || json.Unmarshal(body, &request) != nil {
		return request, refuse(invalidMetadata, "send a JSON object of at most %d bytes, whose members have the types in RFC 7591", maxMetadataBytes)
	}
	if request.SubjectType != "" && request.SubjectType != "public" {
		return request, refuse(invalidMetadata, "subject_type must be public")
	}
	return request, nil
}

// registrar lets clients register themselves, and manage their registrations.
type registrar struct {
	*settings
	clients *clientRegistry
	report  *reporter

	registrations limiter // by address

	// allRegistrations bounds what many addresses together can put into the audit trail.
	allRegistrations limiter
}

// define replaces what a client has said of itself.
func (re *registrar) define(c *client, request registration) (err error) {
	c.Client = Client{ID: c.ID, Secret: c.Secret, Metadata: request.Metadata}
	c.AuthMethod = cmp.Or(c.AuthMethod, authBasic)
	c.Scopes, err = splitScopes(request.Scope)
	if err != nil {
		return err
	}
	for _, name := range c.Scopes {
		if !re.allowsScope(c, name) {
			return refuse(invalidMetadata, "a client that registers itself may not have the scope %s", name)
		}
	}
	return nil
}

func metadataError(err error) error {
	if fault, ok := errors.AsType[redirectError](err); ok {
		return refuse("invalid_redirect_uri", "%v", fault)
	} else if fault, ok := errors.AsType[*ClientError](err); ok {
		return refuse(invalidMetadata, "%v", fault)
	}
	return err
}

func (re *registrar) registered(c *client, newSecret, token string) registration {
	response := registration{
		Metadata: c.Metadata, Scope: strings.Join(c.Scopes, " "), SubjectType: "public",
		ID: c.ID, Secret: cmp.Or(newSecret, c.Secret), Issued: c.Created.Unix(), Token: token, URI: re.config.URL + registerPath + "/" + c.ID,
	}
	response.IDTokenAlgorithm = re.algorithmOr(c.IDTokenAlgorithm)
	if c.hasSecret() {
		response.SecretExpires = new(max(0, c.SecretExpires.Unix()))
	}
	return response
}

var errRegistrationToken = bearerError(http.StatusUnauthorized, "invalid_token", "the token is missing or wrong")

// limitRegistration counts a registration or a change to one, each of which is audited.
func (re *registrar) limitRegistration(r *http.Request) error {
	if !re.config.Registration.Open {
		return nil
	}
	now := re.config.Now()
	allowed := re.registrations.allow(re.addressKey(r), now)
	if allowed {
		allowed = re.allRegistrations.allow("", now)
	}
	if allowed {
		return nil
	}
	return refuse(unavailable, "there have been too many registrations; try again later").withStatus(http.StatusTooManyRequests)
}

func (re *registrar) serveRegister(w http.ResponseWriter, r *http.Request) error {
	rules, given := re.config.Registration, bearerHeader(r)
	if !rules.Open && !slices.ContainsFunc(rules.Tokens, func(token string) bool { return secret.Equal(token, given) }) {
		return errRegistrationToken
	}
	if err := re.limitRegistration(r); err != nil {
		return err
	}
	request, err := readRegistration(r)
	if err != nil {
		return err
	}
	token := secret.NewToken()
	c := &client{Source: SelfRegistered, RegisteredOpenly: rules.Open, ManagementHash: secret.Hash(token).String()}
	if err := re.define(c, request); err != nil {
		return err
	}
	newSecret, err := re.clients.add(r.Context(), c, rules.MaxClients)
	if errors.Is(err, ErrFull) {
		return refuse(accessDenied, "the issuer has reached its limit of %d registered clients", rules.MaxClients).withStatus(http.StatusForbidden)
	} else if err != nil {
		return metadataError(err)
	}
	re.report.audit(r, "client_registered", &authorization{client: c}, c.Name)
	return writeJSON(w, http.StatusCreated, re.registered(c, newSecret, token))
}

// serveRegistered lets a client read, replace and delete its registration.
func (re *registrar) serveRegistered(w http.ResponseWriter, r *http.Request) error {
	ctx, token := r.Context(), bearerHeader(r)
	c, err := re.clients.stored(ctx, r.PathValue("id"))
	manages := func(c *client) bool {
		return secret.Equal(c.ManagementHash, secret.Hash(token).String()) && !re.registrationClosedTo(c)
	}
	switch {
	case errors.Is(err, ErrNotFound) || err == nil && !manages(c):
		return errRegistrationToken
	case err != nil:
		return err
	case r.Method == http.MethodDelete:
		if err := re.clients.delete(ctx, c.ID); err != nil {
			return err
		}
		re.report.audit(r, "client_deleted", &authorization{client: c}, c.Name)
		w.WriteHeader(http.StatusNoContent)
		return nil
	case r.Method != http.MethodPut:
		return writeJSON(w, http.StatusOK, re.registered(c, "", token))
	}

	if err := re.limitRegistration(r); err != nil {
		return err
	}
	request, err := readRegistration(r)
	if err != nil {
		return err
	}
	var newSecret string
	c, err = re.clients.change(ctx, c.ID, func(c *client) error {
		if !manages(c) {
			return errRegistrationToken // an operator has edited it meanwhile
		}
		if request.ID != c.ID || request.Secret != "" && !c.secretIs(request.Secret) {
			return refuse(invalidMetadata, "client_id, and client_secret if it is sent, must be the client's own")
		}
		if (request.AuthMethod == authNone) != (c.Type == Public) {
			// Its refresh tokens were issued under the rules for its present type.
			return refuse(invalidMetadata, "a client cannot change between public and confidential; register another")
		}
		if err := re.define(c, request); err != nil {
			return err
		}
		switch {
		case !c.wantsSecret():
			c.dropSecret()
		case !c.hasSecret() || c.secretIsKey() && c.Secret == "" || re.secretExpired(c):
			newSecret = re.clients.renewSecret(c)
		}
		return nil
	})
	if err != nil {
		return metadataError(err)
	}
	re.report.audit(r, "client_updated", &authorization{client: c}, c.Name)
	return writeJSON(w, http.StatusOK, re.registered(c, newSecret, token))
}

const (
	// maxOpenClientAssertions is how many assertion ids are remembered for one openly
	// registered client.
	maxOpenClientAssertions = 1000

	// unusedRegistrationLife is how long a client with no users is safe from being deleted
	// to make room.
	unusedRegistrationLife = 24 * time.Hour
)

// openlyRegistered reports whether anyone could have registered the client. Its
// credentials then prove nothing about who runs it, and its URLs may lead anywhere.
func (s *settings) openlyRegistered(c *client) bool {
	return c.Source == SelfRegistered && s.config.Registration.Open
}

// registrationClosedTo reports whether a self-registered client used a kind of
// registration that has since been turned off. An openly registered client would otherwise
// be trusted like one that had a token.
func (s *settings) registrationClosedTo(c *client) bool {
	rules := s.config.Registration
	return rules == nil || c.RegisteredOpenly && !rules.Open
}

// dropUnused makes room once open registration is full, so that one
// flood does not close it for good.
func (re *registrar) dropUnused(ctx context.Context) error {
	rules := re.config.Registration
	if rules == nil || !rules.Open {
		return nil
	}
	clients, err := re.clients.list(ctx)
	clients = slices.DeleteFunc(clients, func(c ClientStatus) bool { return c.Source != SelfRegistered })
	if len(clients) < rules.MaxClients {
		return err
	}
	used, err := re.config.Store.ConsentedClients(ctx)
	if err != nil {
		return err
	}
	for _, c := range clients {
		// A client with credentials of its own is in use with no consent.
		if slices.Contains(used, c.ID) || slices.Contains(c.GrantTypes, GrantClientCredentials) || re.config.Now().Sub(c.Created) < unusedRegistrationLife {
			continue
		}
		switch err := re.clients.delete(ctx, c.ID); {
		case errors.Is(err, ErrNotFound): // another node was quicker
		case err != nil:
			return err
		case re.config.Audit != nil:
			re.config.Audit(ctx, Event{Kind: "client_deleted", ClientID: c.ID, Detail: "no user allowed it, and registration was full"})
		}
	}
	return nil
}
