package provider

import (
	"errors"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// preset is all that we know of one vendor. The zero value is the standard.
type preset struct {
	// idClaim is the same in all of a user's tokens, where sub is not.
	idClaim string

	// idIsSubject means that ID tokens lack idClaim, and have its value as their sub.
	// An access token lacks it only if it is a client's own.
	idIsSubject bool

	// neededScopes are always asked for, and defaultScopes unless the operator lists others.
	neededScopes, defaultScopes []string

	// groupsScope, if set, reports whether an issuer has a scope for the claim groups.
	groupsScope func(issuer *url.URL) bool

	// offlineWithoutConsent means that offline_access does not need prompt=consent.
	offlineWithoutConsent bool

	// offlineParameters ask for a refresh token, in place of the scope.
	offlineParameters url.Values

	// freshPrompt stands in for prompt=login.
	freshPrompt string

	// profileOnly means that userinfo has nothing that a rule could need.
	profileOnly bool

	// accessTokenClaims are left out of ID tokens and userinfo, unless an operator adds them.
	accessTokenClaims []string

	// clientClaims, if set, are those of which each access token has one, and no ID token.
	clientClaims []string

	// privateDomains, if set, are the vendor's own. An address at any other counts only
	// with the claim hd: a private account can have any address, and is called verified
	// long after its owner has left.
	privateDomains []string

	// withoutGroups means that no token has them.
	withoutGroups bool
}

const (
	offlineAccess = "offline_access"
	googleIssuer  = "https://accounts.google.com"
)

var presets = map[string]preset{
	"none": {},
	"entra": {
		// Its sub differs for each application, and oid comes only with the scope profile.
		idClaim: "oid", neededScopes: []string{"profile", offlineAccess}, offlineWithoutConsent: true,
		profileOnly: true, clientClaims: []string{"azp", "appid"},
	},
	"google": {
		// It gives a refresh token only when it shows its consent page.
		offlineParameters: url.Values{"access_type": {"offline"}, "prompt": {"consent"}}, freshPrompt: "select_account",
		privateDomains: []string{"gmail.com", "googlemail.com"}, withoutGroups: true,
	},
	"okta": {
		// The sub of an access token is the login name, which can pass to another person.
		idClaim: "uid", idIsSubject: true, defaultScopes: []string{offlineAccess}, offlineWithoutConsent: true, clientClaims: []string{"cid"},
		// A custom authorization server, which has a path, refuses a scope that it was not given.
		groupsScope: func(issuer *url.URL) bool { return issuer.Path == "" },
	},
	// It gives a refresh token unasked, which ends with its own session.
	"keycloak": {offlineWithoutConsent: true, accessTokenClaims: []string{"realm_access", "resource_access"}},
}

// Presets lists the values of [Provider.Preset].
func Presets() []string { return slices.Sorted(maps.Keys(presets)) }

const tenantID = `[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}`

var (
	entraTenant    = regexp.MustCompile(`^` + tenantID + `$`)
	entraIssuer    = regexp.MustCompile(`^https?://[^/]+/` + tenantID + `/v2\.0$|^https://sts\.windows\.net/`)
	oktaIssuer     = regexp.MustCompile(`^https://[^/]+\.(okta|oktapreview|okta-emea|okta-gov)\.com(/|$)`)
	keycloakIssuer = regexp.MustCompile(`/realms/[^/]+$`)
)

// PresetOf returns the preset that an issuer, or else a provider's name, points to.
func PresetOf(name, issuer string) string {
	switch {
	case issuer == googleIssuer:
		return "google"
	case entraIssuer.MatchString(issuer), name == "entra" && strings.HasSuffix(issuer, "/v2.0"):
		return "entra"
	case oktaIssuer.MatchString(issuer):
		return "okta"
	case keycloakIssuer.MatchString(issuer):
		return "keycloak"
	case name == "okta", name == "keycloak": // these two can have any address
		return name
	}
	return "none"
}

// FullIssuer returns the issuer that a preset's short form stands for: nothing for
// Google, the tenant's id for Entra, and the domain for Okta. Any other text is unchanged.
func FullIssuer(preset, text string) (string, error) {
	switch {
	case strings.Contains(text, "://"):
	case preset == "google" && text == "":
		return googleIssuer, nil
	case preset == "okta" && text != "":
		text = "https://" + strings.TrimSuffix(text, "/")
	case preset == "entra" && entraTenant.MatchString(text):
		return "https://login.microsoftonline.com/" + strings.ToLower(text) + "/v2.0", nil
	case preset == "entra":
		return "", errors.New("write the Directory (tenant) ID from the app registration's Overview page; a domain or `common` will not do")
	}
	return text, CheckIssuer(text)
}

func (p *Provider) preset() preset {
	if p.Preset == "" {
		return presets[PresetOf(p.Name, p.Issuer)]
	}
	return presets[p.Preset]
}

// scopes returns those to ask for.
func (p *Provider) scopes() []string {
	vendor := p.preset()
	scopes := slices.Clone(p.Scopes)
	if len(scopes) == 0 {
		scopes = append([]string{"openid", "profile", "email"}, vendor.defaultScopes...)
		if issuer, err := url.Parse(p.Issuer); err == nil && vendor.groupsScope != nil && vendor.groupsScope(issuer) && p.reads("groups") {
			scopes = append(scopes, "groups")
		}
	}
	for _, scope := range vendor.neededScopes {
		if !slices.Contains(scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	return slices.DeleteFunc(scopes, func(scope string) bool {
		return scope == offlineAccess && (p.NoRefresh || vendor.offlineParameters != nil)
	})
}

// Warning returns what cannot work in the configuration, or "".
func (p *Provider) Warning() string {
	if p.preset().withoutGroups && p.reads("groups") {
		return "Google sends no groups, so a line that reads that claim never holds; use the claim hd or email"
	}
	return ""
}
