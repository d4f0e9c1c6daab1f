package console

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/admin"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

// clientFields returns a client's settings, named as in its JSON. Those about APIs
// are left out of the form of an operator who may not set them.
func clientFields(c *oauth.Client, is oauth.Description, withAPIs bool) []fieldGroup {
	groups := []fieldGroup{
		{Title: "Basics", Fields: []*field{
			text("client_name", "Name", &c.Name).hint("Users see it when they log in."),
			choice(text("type", "Type", &c.Type), string(oauth.Confidential), string(oauth.Public), string(oauth.ResourceServer)).
				hint("Default: confidential, which has a secret. A browser or phone app is public. A resource server only checks tokens."),
			list("redirect_uris", "Redirect URIs", &c.RedirectURIs).hint("One a line, exactly as the application's manual gives them."),
			choice(list("grant_types", "Grant types", &c.GrantTypes), is.GrantTypes...).hint("Default: authorization_code and refresh_token."),
		}},
		{Title: "Who may use it", Fields: []*field{
			list("roles", "Roles", &c.Roles).hint("One a line. A user needs one of them. Default: everyone."),
			flag("second_factor", "Demand a second factor", &c.SecondFactor),
			flag("skip_consent", "Skip the consent page", &c.SkipConsent),
		}},
		{Title: "Scopes and login", Folded: true, Fields: []*field{
			list("scopes", "Allowed scopes", &c.Scopes).hint("One a line. Default: all, which are " + strings.Join(is.Scopes, ", ") + "."),
			list("default_scopes", "Default scopes", &c.DefaultScopes).hint("One a line, for a request that names none."),
			seconds("default_max_age", "Oldest login accepted", &c.DefaultMaxAge).hint("Such as 15m, for a request with no max_age."),
			choice(list("default_acr_values", "Default ACR values", &c.DefaultACRValues), is.ACRValues...),
			flag("strict_id_token", "Keep the claims of scopes out of the ID token", &c.StrictIDToken),
		}},
		{Title: "Consent page", Folded: true, Fields: []*field{
			text("client_description", "Description", &c.Description),
			text("logo_uri", "Logo URL", &c.Logo),
			text("client_uri", "Home page", &c.HomePage),
			text("launch_url", "Launch URL", &c.LaunchURL).hint("Where the application starts."),
			text("policy_uri", "Privacy policy", &c.Policy),
			text("tos_uri", "Terms of service", &c.Terms),
			list("contacts", "Contacts", &c.Contacts).hint("One a line."),
		}},
		{Title: "Logout", Folded: true, Fields: []*field{
			list("post_logout_redirect_uris", "Redirect URIs after logout", &c.PostLogoutRedirectURIs).hint("One a line."),
			text("backchannel_logout_uri", "Back-channel logout URI", &c.BackchannelLogoutURI).hint("Gatehouse calls it when a user's session ends."),
		}},
		{Title: "Authentication", Folded: true, Fields: append([]*field{
			choice(text("token_endpoint_auth_method", "Method", &c.AuthMethod), is.AuthMethods...).hint("Default: any for which it has a secret or keys."),
			choice(text("token_endpoint_auth_signing_alg", "Algorithm of its assertions", &c.AuthAlgorithm), is.ClientAlgorithms...),
		}, keyFields(c)...)},
		requestFields(c, is), tokenFields(c, is), lifetimeFields(&c.Lifetimes, is.Lifetimes),
	}
	if !withAPIs {
		return groups
	}
	return slices.Insert(groups, 2, fieldGroup{Title: "APIs", Folded: true, Fields: []*field{
		choice(list("audiences", "Can get tokens for", &c.Audiences), is.Audiences...).hint("Default: all of the issuer's audiences."),
		flag("no_audiences", "Can get tokens for no API", &c.NoAudiences),
		choice(list("resources", "Can check tokens for", &c.Resources), is.Audiences...).hint("A resource server with none can check any token."),
	}})
}

func keyFields(c *oauth.Client) []*field {
	return []*field{
		keySet("jwks", "Public keys", &c.JWKS).hint("A JSON Web Key Set, or a certificate or public key in PEM."),
		text("jwks_uri", "URL of the public keys", &c.JWKSURL).hint("In place of the keys themselves."),
	}
}

func requestFields(c *oauth.Client, is oauth.Description) fieldGroup {
	return fieldGroup{Title: "Requests", Folded: true, Fields: []*field{
		choice(list("response_types", "Response types", &c.ResponseTypes), is.ResponseTypes...).hint("Default: those that the grant types imply."),
		flag("require_pkce", "Demand PKCE", &c.RequirePKCE),
		flag("require_pushed_authorization_requests", "Demand pushed requests", &c.RequirePushedRequest),
		flag("require_signed_request_object", "Demand signed request objects", &c.RequireSignedRequest),
		choice(text("request_object_signing_alg", "Algorithm of its request objects", &c.RequestAlgorithm), is.ClientAlgorithms...),
		list("request_uris", "Request URIs", &c.RequestURIs).hint("One a line. Request objects are fetched from nowhere else."),
	}}
}

func tokenFields(c *oauth.Client, is oauth.Description) fieldGroup {
	fields := []*field{choice(text("access_token_format", "Access token format", &c.TokenFormat), string(oauth.Opaque), string(oauth.JWT))}
	anySigning := slices.Concat(is.IssuerAlgorithms, is.SecretAlgorithms)
	for _, kind := range []struct {
		name, label           string
		signing, key, content *string
		algorithms            []string
	}{
		{"access_token", "Access token", &c.AccessTokenAlgorithm, &c.AccessTokenKeyAlgorithm, &c.AccessTokenContentAlgorithm, is.IssuerAlgorithms},
		{"id_token", "ID token", &c.IDTokenAlgorithm, &c.IDTokenKeyAlgorithm, &c.IDTokenContentAlgorithm, anySigning},
		{"userinfo", "Userinfo", &c.UserinfoAlgorithm, &c.UserinfoKeyAlgorithm, &c.UserinfoContentAlgorithm, anySigning},
	} {
		fields = append(fields,
			choice(text(kind.name+"_signed_response_alg", kind.label+" signature", kind.signing), kind.algorithms...),
			choice(text(kind.name+"_encrypted_response_alg", kind.label+" key encryption", kind.key), is.KeyAlgorithms...),
			choice(text(kind.name+"_encrypted_response_enc", kind.label+" content encryption", kind.content), is.ContentAlgorithms...),
		)
	}
	return fieldGroup{Title: "Signing and encryption", Folded: true, Fields: fields}
}

func lifetimeFields(own *oauth.Lifetimes, usual oauth.Lifetimes) fieldGroup {
	return fieldGroup{Title: "Lifetimes", Folded: true, Fields: []*field{
		length("lifetimes.access_token", "Access and ID tokens", &own.AccessToken).hint("Default: " + admin.FormatLength(usual.AccessToken) + "."),
		length("lifetimes.code", "Codes", &own.Code).hint("Default: " + admin.FormatLength(usual.Code) + "."),
		length("lifetimes.refresh_token", "Refresh tokens", &own.RefreshToken).hint("Default: " + admin.FormatLength(usual.RefreshToken) + "."),
		length("lifetimes.grant", "Refreshing, in all", &own.Grant).hint("Default: " + admin.FormatLength(usual.Grant) + "."),
		length("lifetimes.session", "Reuse of a login", &own.Session).hint("Default: " + admin.FormatLength(usual.Session) + "."),
		length("lifetimes.secret", "Its next secret", &own.Secret).hint("Default: " + admin.FormatLength(usual.Secret) + "."),
	}}
}

// ChangeClient sets some of a client's settings as its form would, for the command line.
func ChangeClient(c *oauth.Client, changes url.Values) error {
	fields := map[string]*field{}
	for _, group := range clientFields(c, oauth.Description{}, true) {
		for _, f := range group.Fields {
			fields[f.Name] = f
		}
	}
	for name, values := range changes {
		f := fields[name]
		if f == nil {
			return fmt.Errorf("there is no setting %q; the settings are %s", name, strings.Join(slices.Sorted(maps.Keys(fields)), ", "))
		}
		if len(values) > 1 && f.Kind != "lines" && f.Kind != "many" {
			return fmt.Errorf("%s takes one value", name)
		}
		if err := f.set(present(values...)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
