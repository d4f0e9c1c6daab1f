package caddymodule

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

func init() { httpcaddyfile.RegisterGlobalOption(appName, parseApp) }

func parseApp(d *caddyfile.Dispenser, earlier any) (any, error) {
	if earlier != nil {
		d.Next()
		return nil, d.Err("there is already a gatehouse block among the global options; merge the two")
	}
	if err := checkUTF8(d); err != nil {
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
	options := block{
		"url":                 checked(&a.URL, checkOrigin),
		"origins":             list(&a.Origins, unlessPlaceholder(checkOrigin)),
		"insecure_allow_http": flag(&a.InsecureAllowHTTP),
		"display_name":        text(&a.DisplayName),
		"store":               once(a.Store.parse),
		"secret_key":          checked(&a.SecretKey, checkSecretKey),
		"backend":             a.backendOption(&names),
		"provider":            a.parseProvider,
		"hooks":               a.parseHooks,
		"domain":              a.parseDomain,
		"roles":               list(&a.Roles, nil),
		"public_roles":        list(&a.PublicRoles, nil),
		"start_url":           text(&a.StartURL),
		"disable_services":    list(&a.DisableServices, checkService(services...)),
		"disable_logins":      flag(&a.DisableLogins),
		"sms":                 a.parseSender,
		"sms_policy":          once(a.SMSPolicy.parse),
		"second_factor":       once(a.parseSecondFactor),
		"totp_drift":          parsed(a.setDrift),
		"session": nested(block{
			"idle_timeout": duration(&a.Session.IdleTimeout),
			"lifetime":     duration(&a.Session.Lifetime),
			"recheck":      duration(&a.Session.Recheck),
			"grace":        duration(&a.Session.Grace),
		}),
		"throttle": nested(block{
			"account_failures": count(&a.Throttle.AccountFailures),
			"address_failures": count(&a.Throttle.AddressFailures),
			"wait":             duration(&a.Throttle.Wait),
		}),
		"registry": nested(block{"member": a.Registry.parseMember}),
		"oauth":    once(a.OAuth.parse),
	}
	maps.Copy(options, a.Operations.options())
	maps.Copy(options, a.Console.options())
	err := options.parse(d, appName)
	switch {
	case err != nil:
		return err
	case a.Store.Postgres != "" && a.SecretKey == "":
		return errorAt(start, errSharedKey)
	case len(a.Registry.Members) > 0 && a.URL == "":
		return errorAt(start, errNoRegistrySite)
	case len(a.Backends)+len(a.Providers) == 0:
		return errorAt(start, errNoBackend)
	case len(a.OAuth.Clients) > 0 && a.URL == "":
		return errorAt(start, errNoIssuer)
	}
	_, err = arrangeDomains(a.Domains, names)
	if err = cmp.Or(err, a.checkFactorNeeds()); err != nil {
		return errorAt(start, err)
	}
	return nil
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
