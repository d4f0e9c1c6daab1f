package oauth

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth/internal/keyring"
)

var (
	safeGrants = []string{GrantCode, GrantRefresh, GrantClientCredentials, GrantDevice}
	allGrants  = append(slices.Clone(safeGrants), GrantImplicit, GrantPassword)

	// Response types are kept with their words in alphabetical order.
	implicitResponses = []string{"id_token", "id_token token", "token"}
	allResponses      = slices.Concat([]string{"code"}, implicitResponses, []string{"code id_token", "code token", "code id_token token"})

	issuerPath = regexp.MustCompile(`^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*$`)
)

// settings are a [Config] that has been checked and given its defaults.
type settings struct {
	config Config
	path   string

	// chosenGrants and chosenResponses are open to a client that registers itself.
	// The lists in config also hold what is on only because a configured client names it.
	chosenGrants, chosenResponses []string

	configured   map[string]*client
	claimRules   map[string]claimRule
	addressRules map[string]claimRule // by member
}

// Check returns what is wrong with a configuration, leaving aside Secret, Store
// and Host. A fault in one of the clients is a [*ClientError].
func (c Config) Check() error {
	_, err := newSettings(c)
	return err
}

func newSettings(config Config) (*settings, error) {
	u, err := url.Parse(config.URL)
	if err != nil || checkWebURL(config.URL) != nil || strings.ContainsAny(config.URL, "?#%") || !issuerPath.MatchString(u.Path) {
		return nil, fmt.Errorf("the issuer %q must be a URL with a plain path and no query, fragment or final slash", config.URL)
	}
	s := &settings{config: config, path: u.Path, configured: map[string]*client{}}
	s.applyDefaults()
	for _, step := range []func() error{s.settleFlows, s.settleKeys, s.settleScopes, s.settleClaims, s.checkOptions, s.settleRegistration} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	for _, defined := range config.Clients {
		c := &client{Client: defined, Source: Configured}
		err = s.prepare(c)
		if err == nil && s.configured[c.ID] != nil {
			err = errors.New("it is defined twice")
		}
		if err != nil {
			return nil, &ClientError{ID: c.ID, Err: err}
		}
		s.configured[c.ID] = c
	}
	return s, nil
}

func (s *settings) applyDefaults() {
	c := &s.config
	c.Lifetimes = c.Lifetimes.or(defaultLifetimes)
	c.RefreshPolicy, c.TokenFormat = cmp.Or(c.RefreshPolicy, RefreshOffline), cmp.Or(c.TokenFormat, Opaque)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Pages == nil {
		c.Pages = plainPages{}
	}
	if c.Address == nil {
		c.Address = func(r *http.Request) netip.Addr {
			peer, _ := netip.ParseAddrPort(r.RemoteAddr) // invalid on a Unix socket
			return peer.Addr()
		}
	}
	for _, defined := range c.Clients {
		c.Audiences = union(c.Audiences, defined.Resources)
	}
}

func sortedWords(text string) string {
	return strings.Join(slices.Sorted(strings.FieldsSeq(text)), " ")
}

func responseTypes(written []string) []string {
	var types []string
	for _, one := range written {
		types = append(types, sortedWords(one))
	}
	return union(types)
}

// grantsBehind returns the grant types that some response types need.
func grantsBehind(responses []string) []string {
	var grants []string
	for _, response := range responses {
		if strings.HasPrefix(response, "code") {
			grants = append(grants, GrantCode)
		}
		if response != "code" {
			grants = append(grants, GrantImplicit)
		}
	}
	return union(grants)
}

// responsesFor returns the response types that some grant types imply. The hybrid
// ones are never implied.
func responsesFor(grants []string) []string {
	var responses []string
	if slices.Contains(grants, GrantCode) {
		responses = append(responses, "code")
	}
	if slices.Contains(grants, GrantImplicit) {
		responses = append(responses, implicitResponses...)
	}
	return responses
}

func (s *settings) settleFlows() error {
	c := &s.config
	grants, responses := c.GrantTypes, responseTypes(c.ResponseTypes)
	if err := cmp.Or(allAmong("grant type", grants, allGrants), allAmong("response type", responses, allResponses)); err != nil {
		return err
	}
	openGrants, openResponses := len(grants) == 0, len(responses) == 0
	if openGrants {
		grants = union(safeGrants, grantsBehind(responses))
	} else if missing := without(grantsBehind(responses), grants...); len(missing) > 0 {
		return fmt.Errorf("the response types need the grant type %s; add it, or remove them", missing[0])
	}
	if openResponses {
		responses = responsesFor(grants)
	}
	s.chosenGrants, s.chosenResponses = grants, responses
	if openGrants && c.Registration != nil && c.Registration.Open {
		// Otherwise anyone could get a valid token without any user logging in.
		s.chosenGrants = without(grants, GrantClientCredentials)
	}

	for _, defined := range c.Clients {
		ownGrants, ownResponses := defined.flows()
		if openGrants {
			grants = union(grants, without(ownGrants, without(ownGrants, allGrants...)...))
		}
		for _, response := range ownResponses {
			if openResponses && slices.Contains(allResponses, response) && len(without(grantsBehind([]string{response}), grants...)) == 0 {
				responses = union(responses, []string{response})
			}
		}
	}
	c.GrantTypes, c.ResponseTypes = grants, responses
	return nil
}

func (s *settings) settleKeys() error {
	keys := &s.config.Keys
	err := cmp.Or(allAmong("signing algorithm", keys.Signing, keyring.Signing), allAmong("encryption algorithm", keys.Encryption, keyring.Encryption))
	if err != nil {
		return err
	}
	fits := func(algorithm string) bool { return slices.Contains(keyring.Signing, algorithm) }
	defaults := []string{"RS256", "ES256"}
	if keys.Certificate != nil {
		if keys.RotateEvery > 0 {
			return keyring.ErrFixed
		}
		signer, ok := keys.Certificate.PrivateKey.(crypto.Signer)
		fits = func(algorithm string) bool {
			return ok && slices.Contains(keyring.Signing, algorithm) && keyring.Fits(signer.Public(), algorithm)
		}
		// A key that fits nothing is reported below.
		defaults = []string{keyring.Signing[max(0, slices.IndexFunc(keyring.Signing, fits))]}
	} else if len(keys.Encryption) == 0 {
		keys.Encryption = []string{"ECDH-ES"}
	}
	if len(keys.Signing) == 0 {
		keys.Signing = defaults
		for _, c := range s.config.Clients {
			named := []string{c.IDTokenAlgorithm, c.UserinfoAlgorithm, c.AccessTokenAlgorithm}
			keys.Signing = append(keys.Signing, slices.DeleteFunc(named, func(algorithm string) bool { return !fits(algorithm) })...)
		}
	}
	keys.Signing, keys.Encryption = union(keys.Signing), union(keys.Encryption)
	keys.RotateEvery, keys.PublishAhead = cmp.Or(keys.RotateEvery, 90*24*time.Hour), cmp.Or(keys.PublishAhead, 24*time.Hour)
	if keys.PublishAhead < 0 || keys.RotateEvery != Forever && keys.RotateEvery < keys.PublishAhead {
		return fmt.Errorf("keys are published %s ahead, so they cannot rotate every %s; shorten the first or lengthen the second",
			keys.PublishAhead, keys.RotateEvery)
	}
	_, err = keyring.FromCertificate(keys.Certificate, slices.Concat(keys.Signing, keys.Encryption))
	return err
}

func (s *settings) checkOptions() error {
	c := &s.config
	for _, link := range []string{c.Documentation, c.Policy, c.Terms} {
		if err := checkWebURL(link); link != "" && err != nil {
			return err
		}
	}
	for _, audience := range c.Audiences {
		if !isWord(audience) || strings.Contains(audience, "#") {
			return fmt.Errorf("the audience %q must be a URL or a name, with no spaces or fragment", audience)
		}
	}
	if c.RequireAudience && len(c.Audiences) == 0 && !slices.ContainsFunc(c.Clients, func(c Client) bool { return c.LaunchURL != "" }) {
		return errors.New("an audience is required, but none is known; list the audiences")
	}
	return cmp.Or(
		among("refresh policy", c.RefreshPolicy, RefreshOffline, RefreshConfidential, RefreshAlways),
		among("access token format", c.TokenFormat, Opaque, JWT),
		c.Lifetimes.check(),
	)
}

func (l Lifetimes) check() error {
	for _, length := range []time.Duration{l.AccessToken, l.Code, l.RefreshToken, l.Grant} {
		if length != 0 && length < time.Second {
			return errors.New("codes, tokens and grants need a lifetime of a second or more")
		}
	}
	if l.Session < Forever || l.Secret < Forever {
		return errors.New("a lifetime cannot be negative")
	}
	if l.Code > 10*time.Minute {
		return errors.New("a code may last 10 minutes at most")
	}
	return nil
}

func (s *settings) settleRegistration() error {
	if s.config.Registration == nil {
		return nil
	}
	r := *s.config.Registration
	s.config.Registration = &r
	r.MaxClients = cmp.Or(max(r.MaxClients, 0), 1000)
	if len(r.Scopes) == 0 {
		r.Scopes = scopeNames(standardScopes)
	}
	switch {
	case !r.Open && len(r.Tokens) == 0:
		return errors.New("registration needs an initial access token, unless it is opened to anyone")
	case r.Open && len(r.Tokens) > 0:
		return errors.New("registration is open to anyone, so its tokens would protect nothing; remove one of the two")
	case slices.ContainsFunc(r.Tokens, func(token string) bool { return len(token) < 16 || !isWord(token) }):
		return errors.New("an initial access token needs 16 or more ASCII characters, and no spaces")
	}
	return cmp.Or(s.checkScopes(r.Scopes), allAmong("audience", r.Audiences, s.config.Audiences))
}

// among checks a value that may be empty.
func among[T ~string](what string, value T, known ...T) error {
	if value == "" || slices.Contains(known, value) {
		return nil
	}
	if len(known) == 0 {
		return fmt.Errorf("the %s %q is not available; none is defined", what, value)
	}
	names := make([]string, len(known))
	for i, name := range known {
		names[i] = string(name)
	}
	return fmt.Errorf("the %s %q is not available; choose from %s", what, value, strings.Join(names, ", "))
}

func allAmong(what string, values, known []string) error {
	for _, value := range values {
		if err := among(what, cmp.Or(value, " "), known...); err != nil {
			return err
		}
	}
	return nil
}
