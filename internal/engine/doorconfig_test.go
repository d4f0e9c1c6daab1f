package engine

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/providertest"
	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
	"github.com/gatehouse-auth/gatehouse/oauth"
)

const (
	doorClient   = "client:trusted"
	doorProvider = "partner"
)

var (
	doorRoleNames = []string{"staff", "finance", "temps", "it"}
	doorMethods   = []mfa.Method{mfa.SMS, mfa.TOTP, mfa.Passkey, mfa.RecoveryCode}
)

// doorMembers returns the names for the bits of a set.
func doorMembers[Set ~uint8, Name any](set Set, names []Name) (members []Name) {
	for i, name := range names {
		if set&(1<<i) != 0 {
			members = append(members, name)
		}
	}
	return members
}

func doorGroups(roles refRoles) (groups []string) {
	for _, name := range doorMembers(roles, doorRoleNames) {
		groups = append(groups, "cn="+name+",ou=groups,dc=example,dc=com")
	}
	return groups
}

func doorRoles(n refNaming) []string {
	if n.byDN {
		return doorGroups(n.role)
	}
	return doorMembers(n.role, doorRoleNames)
}

func doorPeople(n refNaming) gate.People {
	if n.user != "" {
		return gate.NewPeople([]string{n.user}, nil)
	}
	return gate.NewPeople(nil, doorRoles(n))
}

// drawConfig keeps most places open to most users, or little else would happen.
func (d *doorRun) drawConfig() refConfig {
	naming := func(percent int, roles ...refRoles) refNaming {
		if !d.chance(percent) {
			return refNaming{}
		}
		return refNaming{role: doorPick(d, roles...), byDN: d.chance(40)}
	}
	c := refConfig{
		url: d.chance(85), links: d.chance(55), trust: d.chance(85), outage: d.chance(65), passingHook: d.chance(40), issuerHook: d.chance(60),
		keyHook: d.chance(70), refreshes: d.chance(70), everyone: d.chance(20), factorFor: naming(40, refFinance, refTemps), listed: doorPick(d, 0, 0, refStaff, refStaff|refFinance),
		client: refPlace{application: doorClient, allow: naming(30, refStaff), kinds: doorPick(d, 0, 0, 0, refAnyKind)},
		places: []*refPlace{{application: wiki, path: "/front"}, {application: crm, path: "/front"}, {application: wiki, path: "/inner"}},
	}
	lists := []refKinds{0, 0, refAnyKind, refApp | refCodes, refText | refApp | refCodes}
	if c.url {
		c.places = append(c.places, &refPlace{application: loginSite, path: "/front"})
		lists = append(lists, refPasskey, refPasskey, refApp|refPasskey|refCodes)
	}
	for i, place := range c.places {
		place.path += string(rune('a' + i))
		if place.allow, place.deny = naming(25, refStaff, refFinance), naming(40, refTemps, refFinance); d.chance(10) {
			*doorPick(d, &place.allow, &place.deny) = refNaming{user: doorPick(d, "alice", "bob")}
		}
		if i > 0 {
			place.kinds, place.recent = doorPick(d, lists...), d.chance(20)
		}
	}
	return c
}

func doorRule(place *refPlace) *gate.Rule {
	rule := &gate.Rule{
		Allow: doorPeople(place.allow), Deny: doorPeople(place.deny), SecondFactor: place.kinds != 0,
		Basic: true, Bearers: []gate.Bearer{{}, {Provider: doorProvider}},
	}
	if place.kinds != refAnyKind {
		rule.Methods = mfa.MethodsOf(doorMembers(place.kinds, doorMethods)...)
	}
	if place.recent {
		rule.MaxAge = refMaxAge
	}
	return rule
}

// fronts returns the places that predictions go by: the first of each origin.
func (d *doorRun) fronts() []*refPlace {
	return slices.DeleteFunc(slices.Clone(d.m.places), func(p *refPlace) bool { return p == d.m.places[2] })
}

// configure says the model's configuration in the product's words.
func (d *doorRun) configure(c *Config) {
	m, rules := d.m, map[site.Origin][]*gate.Rule{}
	var origins []site.Origin
	for _, place := range m.places {
		origin := site.Origin(place.application)
		if rules[origin] = append(rules[origin], doorRule(place)); len(rules[origin]) == 1 {
			origins = append(origins, origin)
		}
	}
	c.RulesOn = func(origin site.Origin) []*gate.Rule { return rules[origin] }
	c.RulesAt = func(target site.Target) []*gate.Rule { return rules[target.Origin][:1] }
	if c.Sites, _ = site.NewSites("", origins, false); m.url {
		c.Sites, _ = site.NewSites(loginSite, origins, false)
		_ = c.Sites.Add(loginSite, true) // it has a place too, and is known to be valid
	}
	c.Logger, c.Sleep = slog.New(slog.DiscardHandler), func(time.Duration) {}
	c.Recheck, c.Grace, c.IdleTimeout, c.Lifetime = refRecheck, refGrace, refIdle, refLifetime
	c.AccountFailures, c.AddressFailures, c.FailureWait = refGuesses, 1e6, refLockup
	c.Admins = Members{Groups: groupNamed(adminsGroup)}

	c.Policy.Methods, c.Policy.Drift = mfa.MethodsOf(mfa.SMS, mfa.TOTP, mfa.Passkey), doorDrift
	c.Policy.Everyone, c.Policy.Roles, c.Policy.LinksOnly = m.everyone, doorRoles(m.factorFor), m.links
	if m.trust {
		c.Policy.TrustLife = refTrustLife
	}
	c.Texts.Sender, c.Texts.SelfRegister, c.Texts.CoolDown = &d.texts, true, time.Millisecond
	c.Texts.PerAccount, c.Texts.PerNumber, c.Texts.Overall = 1e6, 1e6, 1e6

	c.Sources = []delegate.Source{{Name: "corp", Backend: &d.directory}}
	c.Domains = []delegate.Domain{{Sources: []string{"corp"}}, {Name: doorProvider, Provider: true}}
	c.Roles, c.Hooks = doorMembers(m.listed, doorRoleNames), []delegate.Hooks{d.hooks()}
	if m.outage {
		c.OutageLogins, c.outageHash = map[string]time.Duration{"corp": refOutageLife}, doorCheapHash
	}
	d.provider = providertest.Start(d.t, c.Now)
	if m.refreshes {
		d.provider.SetRefresh(d.refreshAtProvider)
	}
	d.configureProvider(c)
	d.configureIssuer(c)
}

func doorCheapHash(_ context.Context, password string) (string, error) {
	salt, encode := []byte("sixteen bytes..."), base64.RawStdEncoding.EncodeToString
	return "$argon2id$v=19$m=8,t=1,p=1$" + encode(salt) + "$" + encode(argon2.IDKey([]byte(password), salt, 1, 8, 1, 32)), nil
}

func (d *doorRun) configureIssuer(c *Config) {
	withClients(c)
	withClient(withEveryGrant)(c)
	client := &c.Issuer.Clients[0]
	client.Roles, client.SecondFactor = doorRoles(d.m.client.allow), d.m.client.kinds != 0
	c.Issuer.Keys.Signing, c.Issuer.Audiences, c.Issuer.RefreshPolicy = []string{"ES256"}, []string{wiki, crm, loginSite}, oauth.RefreshAlways
	c.Issuer.Lifetimes = oauth.Lifetimes{Code: refCodeLife, AccessToken: refAccessLife, RefreshToken: refRefreshLife, Session: oauth.Forever}
	if !d.m.issuerHook {
		return
	}
	c.Issuer.Hooks = []oauth.Hooks{{AfterAuthenticate: func(_ context.Context, p *oauth.Properties) error {
		if !slices.Contains(p.User.Groups, "finance") {
			return nil
		}
		p.Scopes = append(p.Scopes, "pay")
		return errors.Join(p.Claims.Set("approver", true), p.Claims.Send("approver", oauth.ToIDToken))
	}}}
}

func (d *doorRun) hooks() delegate.Hooks {
	hooks := delegate.Hooks{
		Name: "script", AfterBackend: d.demandChange,
		AfterProperties: func(_ context.Context, _ delegate.Attempt, user delegate.Properties) (delegate.Properties, error) {
			if d.directory.user(user.Username).hookErrs {
				return user, errors.New("the script failed")
			}
			return user, nil
		},
		AfterIdentity: func(_ context.Context, attempt delegate.Attempt, user delegate.Principal) error {
			if d.directory.user(user.Username()).vetoed[attempt.Application] {
				return delegate.Refuse(delegate.NotAuthorized, "vetoed")
			}
			return nil
		},
	}
	if d.m.keyHook {
		hooks.GetCredentials = doorReadKey
	}
	if d.m.passingHook {
		hooks.Authenticate = func(_ context.Context, attempt delegate.Attempt) (delegate.Properties, error) {
			if u := d.directory.sees(attempt); u.source == refHook && (attempt.Password == u.password || attempt.Supplied && attempt.Password == "") {
				return doorProperties(u), nil
			}
			return delegate.Properties{}, delegate.ErrPass
		}
	}
	return hooks
}

// doorClaims are what the provider says of a user: one claim for each role.
func doorClaims(rights refRights, loggedIn time.Time) providertest.Claims {
	said, elsewhere := providertest.Claims{"upn": "pat", "auth_time": loggedIn.Unix()}, map[string]string{}
	for i, name := range doorRoleNames {
		if said[name] = "no"; rights.roles&(1<<i) != 0 {
			said[name] = "yes"
		} else if rights.unknown&(1<<i) != 0 {
			said[name], elsewhere[name] = nil, "elsewhere"
			said["_claim_names"], said["_claim_sources"] = elsewhere, map[string]any{"elsewhere": struct{}{}}
		}
	}
	return said
}

// doorDirectory serves the model's entries, and notes what it was asked.
type doorDirectory struct {
	m *refModel

	mu sync.Mutex

	// lookedUp are the users who were looked up before any password was seen.
	lookedUp    []*refUser
	sawPassword bool

	// changed is a password that was set through Gatehouse, at a time if tellsTime is set.
	changed   string
	tellsTime bool
	times     []time.Time
}

func (dir *doorDirectory) forget() { dir.lookedUp, dir.sawPassword, dir.changed = nil, false, "" }

func (dir *doorDirectory) user(name string) *refUser {
	return dir.m.users[slices.IndexFunc(dir.m.users, func(u *refUser) bool { return u.name == name || u.name == name+"@"+doorProvider })]
}

func (dir *doorDirectory) sees(attempt delegate.Attempt) *refUser {
	dir.sawPassword = true
	return dir.user(attempt.Username)
}

// stamp returns a new time for a change of password.
func (dir *doorDirectory) stamp() int {
	dir.times = append(dir.times, dir.m.now())
	return len(dir.times) - 1
}

func doorProperties(u *refUser) delegate.Properties {
	p := delegate.Properties{ID: u.name, Username: u.name, Roles: doorMembers(u.roles, doorRoleNames), UnknownRoles: doorMembers(u.unknown, doorRoleNames)}
	if u.source == refDirectory {
		p.Groups, p.UnknownRoles = doorGroups(u.roles), append(p.UnknownRoles, doorGroups(u.unknown)...)
	}
	return p
}

func (dir *doorDirectory) entry(u *refUser) (delegate.Properties, error) {
	reasons := map[string]delegate.Reason{"disabled": delegate.AccountDisabled, "gone": delegate.UnknownUser, "locked": delegate.AccountLocked}
	if dir.m.down || u.errs {
		return delegate.Properties{}, errDown
	} else if u.state != "" {
		return delegate.Properties{}, &delegate.Refusal{Reason: reasons[u.state]}
	}
	p := doorProperties(u)
	if p.PasswordChanged = dir.times[u.passwordTime]; dir.changed != "" && dir.tellsTime {
		p.PasswordChanged = dir.times[len(dir.times)-1]
	}
	return p, nil
}

func (*doorDirectory) Authenticate(context.Context, delegate.Attempt) (delegate.Properties, error) {
	panic("the pipeline prefers Find")
}

func (dir *doorDirectory) Find(_ context.Context, attempt delegate.Attempt) (delegate.Candidate, error) {
	u := dir.sees(attempt)
	if dir.m.down {
		return delegate.Candidate{}, errDown
	} else if u.source != refDirectory || u.state == "gone" {
		return delegate.Candidate{}, &delegate.Refusal{Reason: delegate.UnknownUser}
	}
	return delegate.Candidate{Key: u.name, Verify: func(context.Context) (delegate.Properties, error) {
		if !u.errs && attempt.Password != cmp.Or(dir.changed, u.password) {
			return delegate.Properties{}, &delegate.Refusal{Reason: delegate.InvalidPassword}
		}
		p, err := dir.entry(u)
		if err == nil && u.mustChange && dir.changed == "" {
			err = &delegate.Refusal{Reason: delegate.PasswordChangeRequired}
		}
		return p, err
	}}, nil
}

func (dir *doorDirectory) LookUp(_ context.Context, id string) (delegate.Properties, error) {
	dir.mu.Lock()
	defer dir.mu.Unlock()
	if !dir.sawPassword {
		dir.lookedUp = append(dir.lookedUp, dir.user(id))
	}
	return dir.entry(dir.user(id))
}

func (dir *doorDirectory) ChangePassword(_ context.Context, id string, _ delegate.Attempt, newPassword string) error {
	_, err := dir.entry(dir.user(id))
	if err == nil {
		dir.changed = newPassword
		dir.stamp()
	}
	return err
}
