package caddymodule

import (
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/placeholder"
	"github.com/gatehouse-auth/gatehouse/caddymodule/internal/syntax"
	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/dn"
	"github.com/gatehouse-auth/gatehouse/internal/engine"
	"github.com/gatehouse-auth/gatehouse/internal/web/portal"
)

// Console holds the options for the operators' pages, and for the look of all pages.
type Console struct {
	// The administrators, beside those in the local table.
	Admins Members `json:"admins,omitzero"`

	// Who may look users up, unlock them, reset their second factors and end
	// their sessions, unless they can open the console themselves.
	HelpDesk Members `json:"help_desk,omitzero"`

	// Who may manage OAuth clients.
	ClientAdmins Members `json:"client_admins,omitzero"`

	Branding Branding `json:"branding,omitzero"`
}

// Branding changes the look of the pages. Its files are read when the
// configuration is loaded, and each can hold 1 MiB.
type Branding struct {
	// The path of an image that goes beside the display name.
	Logo string `json:"logo,omitempty"`

	// The colour of links and buttons, as six hexadecimal digits. It is darkened
	// or lightened as far as contrast needs.
	Color string `json:"color,omitempty"`

	// Plain text for the login page, of at most 2000 characters.
	Notice string `json:"notice,omitempty"`

	// Where the link "Get help" leads. Default: there is no such link.
	HelpURL string `json:"help_url,omitempty"`

	// The path of a style sheet that goes after the built-in one.
	CSS string `json:"css,omitempty"`

	// The path of a directory of templates that replace the built-in ones.
	Templates string `json:"templates,omitempty"`
}

func (c *Console) options() syntax.Block {
	b := &c.Branding
	return syntax.Block{
		"admins":        c.Admins.parse,
		"help_desk":     c.HelpDesk.parse,
		"client_admins": c.ClientAdmins.parse,
		"branding": syntax.Nested(syntax.Block{
			"logo":      syntax.FilePath(&b.Logo),
			"color":     explainHash(syntax.Checked(&b.Color, portal.CheckColor)),
			"notice":    syntax.Checked(&b.Notice, portal.CheckNotice),
			"help_url":  syntax.Checked(&b.HelpURL, portal.CheckHelpURL),
			"css":       syntax.FilePath(&b.CSS),
			"templates": syntax.FilePath(&b.Templates),
		}),
	}
}

// explainHash explains why a colour written as #0b7261 seems to be missing.
func explainHash(read syntax.Option) syntax.Option {
	return func(d *caddyfile.Dispenser) error {
		if d.CountRemainingArgs() == 0 {
			return d.Errf(`%s needs a value, and # starts a comment; write 0b7261 or "#0b7261"`, d.Val())
		}
		return read(d)
	}
}

func (a *App) provisionConsole() error {
	c := &a.config.Console
	var errs [4]error
	a.config.Admins, errs[0] = a.Admins.resolve("admins")
	c.HelpDesk, errs[1] = a.HelpDesk.resolve("help_desk")
	c.ClientAdmins, errs[2] = a.ClientAdmins.resolve("client_admins")
	c.Look, errs[3] = a.Branding.load()
	if a.URL == "" && (!c.HelpDesk.Empty() || !c.ClientAdmins.Empty()) {
		return errors.New("help_desk and client_admins are for the console, which exists only on the login site; set the option url")
	}
	return errors.Join(errs[:]...)
}

func (b Branding) load() (look portal.Look, err error) {
	for _, value := range []*string{&b.Logo, &b.Color, &b.Notice, &b.HelpURL, &b.CSS, &b.Templates} {
		*value, err = placeholder.Expand("branding", *value)
		if err != nil {
			return look, err
		}
	}
	look, err = portal.NewLook(portal.Branding{Logo: b.Logo, Color: b.Color, Notice: b.Notice, HelpURL: b.HelpURL, CSS: b.CSS, Templates: b.Templates})
	if err != nil {
		return look, fmt.Errorf("branding: %w", err)
	}
	return look, nil
}

// Members are the holders of a privilege.
type Members struct {
	// The full DNs of groups in the default domain's directory.
	Groups []string `json:"groups,omitempty"`

	// User names, as applications receive them.
	Users []string `json:"users,omitempty"`
}

// parse reads "<group DN>..." or "user <name>...".
func (m *Members) parse(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		if d.Val() == "user" {
			return syntax.List(&m.Users, nil)(d)
		}
		d.Prev()
	}
	return syntax.List(&m.Groups, syntax.UnlessPlaceholder(func(group string) error {
		_, err := parseGroup(group)
		return err
	}))(d)
}

// parseGroup returns the key of a group's DN.
func parseGroup(text string) (string, error) {
	if components, err := dn.Components(strings.TrimSpace(text)); err != nil || len(components) < 2 {
		return "", fmt.Errorf("%q is not a group's full DN, and anyone who can create a group could choose a bare name; "+
			"write the DN, in double quotes if it holds spaces, or `user <name>`", text)
	}
	return dn.Key(text), nil
}

func (m Members) resolve(option string) (members engine.Members, _ error) {
	users, err := placeholder.ExpandAll(option, m.Users)
	if err != nil {
		return members, err
	}
	for _, user := range users {
		members.Users = append(members.Users, delegate.NormalizeName(user))
	}
	groups, err := placeholder.ExpandAll(option, m.Groups)
	for _, group := range groups {
		key, err := parseGroup(group)
		if err != nil {
			return members, fmt.Errorf("%s: %w", option, err)
		}
		members.Groups = append(members.Groups, key)
	}
	return members, err
}
