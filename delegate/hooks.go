package delegate

import (
	"context"
	"errors"
	"net/http"
	"net/url"
)

// ErrPass is returned by a hook to have the login go on as if the hook were not there.
var ErrPass = errors.New("carry on as usual")

// Hooks replace or extend the steps of a login. Each is optional, may return
// [ErrPass], and must be safe for concurrent use. As with a backend, a
// [*Refusal] refuses the login and any other error means "could not check".
type Hooks struct {
	// Name is the name under which the accounts that Authenticate accepts are stored, as
	// for a [Source].
	Name string

	// GetCredentials runs first. It sees a copy of the request, with no body, and may
	// supply what would otherwise be typed. [PageOf] gives the page that was asked for.
	GetCredentials func(ctx context.Context, r *http.Request, attempt Attempt) (Credentials, error)

	// Authenticate runs before any backend. It may accept the user and give their roles
	// itself, which skips the backends, BeforeBackend and AfterBackend, or it may return
	// [Use]. The password is empty only if GetCredentials supplied none. Outside the
	// default domain, the Username that it returns must end in @ and the domain.
	Authenticate func(ctx context.Context, attempt Attempt) (Properties, error)

	// BeforeBackend runs before the backends are asked. It may change the name or the
	// domain; an empty one stays as it is.
	BeforeBackend func(ctx context.Context, attempt Attempt) (username, domain string, _ error)

	// AfterBackend runs once a backend has accepted the credentials and the roles are
	// known, and again at each re-check. It may refuse, or change anything but the ID,
	// Groups, Withheld, PasswordChanged and PhoneOrigin. A new Phone replaces OtherPhones and
	// PhoneRegion too. It can only add to UnknownRoles.
	// Refusing with [PasswordChangeRequired] has the user change their password, and may
	// come with changed properties.
	AfterBackend func(ctx context.Context, attempt Attempt, user Properties) (Properties, error)

	// AfterProperties runs after AfterBackend and is like it, but sees the final
	// properties, and also runs for a user whom Authenticate accepted.
	AfterProperties func(ctx context.Context, attempt Attempt, user Properties) (Properties, error)

	// SendToken runs before a code is texted. It may change the code's format or the text,
	// or deliver the code itself.
	SendToken func(ctx context.Context, attempt Attempt, user Properties, token Token) (Token, error)

	// AfterIdentity runs before a session first opens each application or client, by any
	// credential, and again once the user's properties have changed.
	AfterIdentity func(ctx context.Context, attempt Attempt, principal Principal) error

	// ChangePassword runs once the old password, in the attempt, has been proved.
	// It returns nil if it has changed the password itself, a [*PolicyError] to
	// turn the new one down, or ErrPass to leave the change to the backend.
	ChangePassword func(ctx context.Context, attempt Attempt, user Properties, newPassword string) error
}

// HookProvider is what a Caddy module in the namespace gatehouse.hooks implements.
type HookProvider interface{ Hooks() Hooks }

// Credentials are what [Hooks.GetCredentials] supplies.
type Credentials struct{ Username, Password, Domain string }

type pageKey struct{}

// WithPage returns a context that tells [Hooks.GetCredentials] which page the user asked for.
func WithPage(ctx context.Context, page *url.URL) context.Context {
	return context.WithValue(ctx, pageKey{}, page)
}

// PageOf returns the page that the user asked for, or nil. In a browser the request itself is
// for the login page. The user can name any page, and the login then opens others too.
func PageOf(ctx context.Context) *url.URL {
	if page, _ := ctx.Value(pageKey{}).(*url.URL); page != nil {
		return new(*page)
	}
	return nil
}

// Credentials runs the GetCredentials hooks. It returns the attempt as it is, with
// whatever was typed, unless a hook supplies credentials.
func (p *Pipeline) Credentials(ctx context.Context, r *http.Request, attempt Attempt) (Attempt, error) {
	for _, hooks := range p.Hooks {
		if hooks.GetCredentials == nil {
			continue
		}
		request := r.Clone(ctx)
		request.Body, request.Form, request.PostForm = http.NoBody, nil, nil
		supplied, err := call(ctx, p, hookStep(1, "get_credentials", hooks), func(ctx context.Context) (Credentials, error) {
			return hooks.GetCredentials(ctx, request, Attempt{Service: attempt.Service, Application: attempt.Application, Address: attempt.Address})
		})
		if errors.Is(err, ErrPass) {
			continue
		}
		if err == nil {
			attempt.Username, attempt.Password, attempt.Domain = supplied.Username, supplied.Password, supplied.Domain
			attempt.Supplied = true
		}
		return attempt, vetoed(err)
	}
	return attempt, nil
}

// AfterIdentity runs the AfterIdentity hooks, up to the first that refuses or fails.
func (p *Pipeline) AfterIdentity(ctx context.Context, attempt Attempt, principal Principal) error {
	attempt.Password = ""
	for _, hooks := range p.Hooks {
		if hooks.AfterIdentity == nil {
			continue
		}
		_, err := call(ctx, p, hookStep(10, "after_identity", hooks), func(ctx context.Context) (struct{}, error) {
			return struct{}{}, hooks.AfterIdentity(ctx, attempt, principal)
		})
		if err != nil && !errors.Is(err, ErrPass) {
			return vetoed(err)
		}
	}
	return nil
}

// vetoed is for the error of a step that tries no password. It turns
// PasswordChangeRequired into AccessDenied, since callers take the former to mean that the
// password was right.
func vetoed(err error) error {
	if ReasonOf(err) == PasswordChangeRequired {
		return denied(err)
	}
	return err
}

// denied turns a refusal into AccessDenied, a reason that callers give no special
// treatment.
func denied(refusal error) error {
	return &Refusal{Reason: AccessDenied, Detail: refusal.Error(), Message: MessageOf(refusal)}
}
