// Package delegate checks a name and password against the systems that own
// them: a directory, a table, or code of your own.
//
// Start with [Backend], the one interface that such a system implements, then [Pipeline],
// which asks backends in order, runs the [Hooks] around them, and validates what they
// return.
//
// Every check has one of three outcomes. A nil error accepts. A [*Refusal] refuses, with a
// reason. Any other error means "could not check": the user is not let in, and the attempt
// does not count as a wrong guess.
package delegate

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
)

// Service is the way in by which a login arrives.
type Service string

// The services.
const (
	Browser       Service = "browser"        // the login page
	Basic         Service = "basic"          // HTTP Basic
	PasswordGrant Service = "password_grant" // the issuer's password grant
	Console       Service = "console"        // the login page, on the way to the console
	Registry      Service = "registry"       // another instance, whose backend this one is
	Bearer        Service = "bearer"         // another provider's access token, with no password
)

// Attempt is one try at logging in. Its JSON form has no password.
type Attempt struct {
	Service Service `json:"service,omitempty"`

	// Application is the origin that the user wants to open, or "client:"
	// and the id of an OAuth client. It is empty if there is no destination.
	Application string `json:"application,omitempty"`

	// Domain is the name of a [Domain]. Empty means the default one.
	Domain string `json:"domain,omitempty"`

	// Address is the user's address. It is invalid on a Unix socket.
	Address netip.Addr `json:"address,omitzero"`

	// Username and Password are exactly as typed, except that a configured domain is
	// removed from the name. A [Pipeline] never gives a backend an empty one.
	Username string `json:"username,omitempty"`
	Password string `json:"-"`

	// Supplied is set if the credentials came from [Hooks.GetCredentials]. A
	// user cannot set it.
	Supplied bool `json:"supplied,omitempty"`

	// Recheck is set when a live session is being checked again. The other
	// fields are then those of the login that opened it.
	Recheck bool `json:"-"`

	// DryRun is set when a hook or backend is called only to learn its answer, for a list of
	// applications or an operator's check. No user is being let in.
	DryRun bool `json:"-"`
}

// Properties is what a backend knows about a user.
type Properties struct {
	// ID identifies the user permanently: it survives a rename and is never given to anyone
	// else. Default: the normalised Username.
	ID string `json:"id,omitempty"`

	// Username is the name that applications receive, in lower case. Two
	// users of one backend must not share it. Default: the name as typed.
	Username string `json:"username,omitempty"`

	FullName string   `json:"full_name,omitempty"`
	Email    string   `json:"email,omitempty"`
	Comment  string   `json:"comment,omitempty"`
	Roles    []string `json:"roles,omitempty"`

	// Groups are the distinguished names of a directory's groups. Unlike a role, one cannot
	// be imitated by creating another group of the same name.
	Groups []string `json:"groups,omitempty"`

	// UnknownRoles are the roles and group DNs for which the backend could not tell whether
	// the user has them. They give no access, and a deny rule or a demand for a second
	// factor that depends on one yields "could not check".
	UnknownRoles []string `json:"unknown_roles,omitempty"`

	// Withheld are roles that the user has in the backend, but that [Pipeline.Roles] left
	// out, here or at a registry. They give no access. Only what restricts a user, such as
	// a deny rule, should read them.
	Withheld []string `json:"withheld_roles,omitempty"`

	// PasswordChanged is when the password was last set, or zero if the backend does not
	// say. When it moves forward, the sessions and tokens that were obtained with the old
	// password end.
	PasswordChanged time.Time `json:"password_changed,omitzero"`

	// Phone is where codes are texted, as the backend has it. PhoneProvider
	// picks the gateway where one is needed. PhoneOrigin names the attribute that
	// the number came from, for the operator who has to correct it.
	Phone         string `json:"phone,omitempty"`
	PhoneProvider string `json:"phone_provider,omitempty"`
	PhoneOrigin   string `json:"phone_origin,omitempty"`

	// OtherPhones are the further values of an attribute that has several. One of them is
	// texted if Phone cannot be, or if it is the number that the user has used so far.
	OtherPhones []string `json:"other_phones,omitempty"`

	// PhoneRegion is the user's country as two letters, for a number with no country code.
	PhoneRegion string `json:"phone_region,omitempty"`

	// StartApp, an origin or host name, and StartPath say where a login with no
	// destination lands.
	StartApp  string `json:"start_app,omitempty"`
	StartPath string `json:"start_path,omitempty"`

	// Attributes are any other values, by name, for hooks, identity headers and claims.
	Attributes map[string][]string `json:"attributes,omitempty"`

	// Password, if set, is the one to accept while the backend is down, where
	// the operator allows that. It is never in a [Result].
	Password string `json:"-"`
}

// AnyRole is the value in [Properties.UnknownRoles] that says the user may have any role.
const AnyRole = "*"

// Backend checks passwords. It must be safe for concurrent use.
type Backend interface {
	// Authenticate returns the user's properties if the password is right.
	//
	// Refusing with [UnknownUser] hands the name to the next backend.
	// Refusing with [PasswordChangeRequired] says that the password was right,
	// and is the one case in which the properties accompany an error.
	// Returning [Use] hands the attempt to a backend of that name.
	Authenticate(ctx context.Context, attempt Attempt) (Properties, error)
}

// Finder is a [Backend] that can identify the user before it tries the password. All the
// names of one user can then share one limit on guesses.
type Finder interface {
	// Find does everything that Authenticate does short of trying the
	// password. It refuses only with [UnknownUser] or [InvalidUsername].
	Find(ctx context.Context, attempt Attempt) (Candidate, error)
}

// Candidate is a user whose password is yet to be tried.
type Candidate struct {
	// Key is the same for every name of the user: the ID where that is known
	// beforehand, and otherwise the normalised Username.
	Key string

	// Verify tries the password, with the results of [Backend.Authenticate].
	// It may never be called, so a Candidate must hold no resource.
	Verify func(ctx context.Context) (Properties, error)
}

// Looker is a [Backend] that can look a user up without a password, which is
// how live sessions learn of a disabled account or a lost role.
type Looker interface {
	// LookUp returns the current properties of the user with that ID. It
	// refuses if the user is gone, disabled or expired. It does not refuse
	// for an expired password, nor for a lock that wrong guesses caused:
	// a stranger must not be able to end someone's session.
	// If the Username is empty, the user keeps their name.
	LookUp(ctx context.Context, id string) (Properties, error)
}

// PasswordChanger is a [Backend] whose users can change their password.
type PasswordChanger interface {
	// ChangePassword replaces attempt.Password, which it must check, for the
	// user with that ID. A new password that the backend's policy does not
	// allow yields a [*PolicyError].
	ChangePassword(ctx context.Context, id string, attempt Attempt, newPassword string) error
}

// RoleSource is a [Backend] that can supply the roles of users whose password
// another one checks.
type RoleSource interface {
	// Roles returns all of a user's roles. For a user that it does not know it
	// returns none, or refuses with [UnknownUser] to the same effect.
	Roles(ctx context.Context, user Properties) ([]string, error)
}

// ErrUnsupported is returned by a backend that has the method of an optional
// interface but, as it is configured, lacks the ability.
var ErrUnsupported = errors.New("the backend cannot do this")

// Ability is what one of the optional interfaces of a backend does.
type Ability string

// The abilities that a [Partial] backend may lack.
const (
	SupplyingRoles    Ability = "roles"           // [RoleSource]
	ChangingPasswords Ability = "change_password" // [PasswordChanger]
)

// Partial is a [Backend] that knows beforehand which of its methods would return
// [ErrUnsupported]. A configuration that needs such a method then gets a warning, and no user
// is shown a form that cannot succeed.
type Partial interface {
	Lacks(ability Ability) bool
}

// Lacks reports whether a backend is [Partial] and lacks an ability.
func Lacks(backend any, ability Ability) bool {
	partial, ok := backend.(Partial)
	return ok && partial.Lacks(ability)
}

// Warner is a backend or a [HookProvider] that can tell of mistakes in its configuration or
// code which fail only the logins that reach them.
type Warner interface {
	// Warnings names each mistake, with its fix. It is called when the configuration is
	// loaded or validated, and for the status, so it must connect to nothing and change nothing.
	Warnings(ctx context.Context, others Backends) []string
}

// Membership holds the [Properties] that follow from a user's groups.
type Membership struct {
	Roles, Groups, UnknownRoles []string
}

// MembershipSource is a [RoleSource] that also knows the DNs of a user's groups, or
// can say which roles it does not know.
type MembershipSource interface {
	RoleSource

	// Membership is called in place of Roles, and refuses in the same way. Unlike Roles,
	// which must fail if a role is unknown, it can list such roles.
	Membership(ctx context.Context, user Properties) (Membership, error)
}

// MembershipOf asks a source for all that it can tell of a user's groups.
func MembershipOf(ctx context.Context, source RoleSource, user Properties) (Membership, error) {
	if full, ok := source.(MembershipSource); ok {
		return full.Membership(ctx, user)
	}
	return rolesAlone(ctx, source, user)
}

func rolesAlone(ctx context.Context, source RoleSource, user Properties) (Membership, error) {
	roles, err := source.Roles(ctx, user)
	return Membership{Roles: roles}, err
}

// applyTo replaces the user's roles, and adds the groups to those that the user has. Only
// DNs are added, because the local backend marks its administrators with a plain word in
// Groups, which another backend must not be able to supply.
func (m Membership) applyTo(user Properties) Properties {
	user.Roles, user.Withheld = slices.Clone(m.Roles), nil
	user.Groups = slices.Compact(slices.Sorted(slices.Values(slices.Concat(user.Groups, onlyGroups(m.Groups)))))
	unknown := onlyGroups(user.UnknownRoles)
	if slices.Contains(user.UnknownRoles, AnyRole) {
		unknown = append(unknown, dn.AnyGroup)
	}
	user.UnknownRoles = slices.Concat(unknown, m.UnknownRoles)
	return user
}

func onlyGroups(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return dn.Key(name) == "" })
}
