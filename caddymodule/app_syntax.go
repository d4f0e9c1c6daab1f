package caddymodule

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func init() { httpcaddyfile.RegisterGlobalOption(appName, parseApp) }

func parseApp(d *caddyfile.Dispenser, earlier any) (any, error) {
	if earlier != nil {
		d.Next()
		return nil, d.Err("there is already a gatehouse block among the global options; merge the two")
	}
	if err := syntax.CheckUTF8(d); err != nil {
		return nil, err
	}
	app := new(App)
	if err := app.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: appName, Value: caddyconfig.JSON(app, nil)}, nil
}

// UnmarshalCaddyfile reads the global option, whose grammar is the table below.
// The manual has it in docs/directives.md.
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	start := d.Token()
	var names backendNames
	options := syntax.Block{
		"url":                 syntax.Checked(&a.URL, checkOrigin),
		"origins":             syntax.List(&a.Origins, syntax.UnlessPlaceholder(checkOriginOrWildcard)),
		"insecure_allow_http": syntax.Flag(&a.InsecureAllowHTTP),
		"display_name":        syntax.Text(&a.DisplayName),
		"store":               syntax.Once(a.Store.parse),
		"secret_key":          syntax.Checked(&a.SecretKey, checkSecretKey),
		"backend":             a.backendOption(&names),
		"provider":            a.parseProvider,
		"hooks":               a.parseHooks,
		"domain":              a.parseDomain,
		"roles":               syntax.List(&a.Roles, nil),
		"public_roles":        syntax.List(&a.PublicRoles, nil),
		"start_url":           syntax.Text(&a.StartURL),
		"disable_services":    syntax.List(&a.DisableServices, checkService(services...)),
		"disable_logins":      syntax.Flag(&a.DisableLogins),
		"sms":                 a.parseSender,
		"sms_policy":          syntax.Once(a.SMSPolicy.parse),
		"second_factor":       syntax.Once(a.parseSecondFactor),
		"totp_drift":          syntax.Parsed(a.setDrift),
		"session": syntax.Nested(syntax.Block{
			"idle_timeout": syntax.Duration(&a.Session.IdleTimeout),
			"lifetime":     syntax.Duration(&a.Session.Lifetime),
			"recheck":      syntax.Duration(&a.Session.Recheck),
			"grace":        syntax.Duration(&a.Session.Grace),
		}),
		"throttle": syntax.Nested(syntax.Block{
			"account_failures": syntax.Count(&a.Throttle.AccountFailures),
			"address_failures": syntax.Count(&a.Throttle.AddressFailures),
			"wait":             syntax.Duration(&a.Throttle.Wait),
		}),
		"registry": syntax.Nested(syntax.Block{"member": a.Registry.parseMember}),
		"oauth":    syntax.Once(a.OAuth.parse),
	}
	maps.Copy(options, a.Operations.options())
	maps.Copy(options, a.Console.options())
	err := options.Parse(d, appName)
	switch {
	case err != nil:
		return err
	case a.Store.Postgres != "" && a.SecretKey == "":
		return syntax.ErrorAt(start, errSharedKey)
	case len(a.Registry.Members) > 0 && a.URL == "":
		return syntax.ErrorAt(start, errNoRegistrySite)
	case len(a.Backends)+len(a.Providers) == 0:
		return syntax.ErrorAt(start, errNoBackend)
	case len(a.OAuth.Clients) > 0 && a.URL == "":
		return syntax.ErrorAt(start, errNoIssuer)
	}
	_, err = arrangeDomains(a.Domains, names)
	err = cmp.Or(err, a.checkFactorNeeds())
	if err != nil {
		return syntax.ErrorAt(start, err)
	}
	return nil
}

func checkOriginOrWildcard(text string) error {
	_, err := site.ParseOriginOrWildcard(text)
	return err
}

func checkOrigin(text string) error {
	_, err := site.ParseOrigin(text)
	return err
}

func (a *App) setDrift(value string) error {
	steps, err := strconv.Atoi(value)
	if err != nil || steps < 0 || steps > maxTOTPDrift {
		return fmt.Errorf("write a number of 30-second steps from 0 to %d", maxTOTPDrift)
	}
	a.TOTPDrift = &steps
	return nil
}

// services are the ways in that can be switched off.
var services = []delegate.Service{delegate.Browser, delegate.Basic, delegate.PasswordGrant, delegate.Console, delegate.Registry}

// checkService returns a check that a name is one of the given services.
func checkService(among ...delegate.Service) func(string) error {
	return func(name string) error {
		if !slices.Contains(among, delegate.Service(name)) {
			return fmt.Errorf("%q is not one of the services %s", name, strings.Trim(fmt.Sprint(among), "[]"))
		}
		return nil
	}
}

func servicesNamed(names []string, among ...delegate.Service) ([]delegate.Service, error) {
	named := make([]delegate.Service, len(names))
	for i, name := range names {
		named[i] = delegate.Service(name)
	}
	return named, syntax.CheckAll("disable_services", names, checkService(among...))
}
