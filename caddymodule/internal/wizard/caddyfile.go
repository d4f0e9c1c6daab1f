package wizard

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// file writes a Caddyfile as caddy fmt would leave it.
type file struct {
	bytes.Buffer
	depth int
}

func (f *file) raw(text string) {
	if text == "}" {
		f.depth--
	}
	if text != "" {
		fmt.Fprint(f, strings.Repeat("\t", f.depth))
	}
	fmt.Fprintln(f, text)
	if strings.HasSuffix(text, "{") {
		f.depth++
	}
}

// option writes nothing for an empty value.
func (f *file) option(name, value string) {
	if value != "" {
		f.raw(name + " " + quoted(value))
	}
}

// quoted makes one token of a text that holds no backtick.
func quoted(text string) string {
	switch {
	case strings.ContainsAny(text, `"\`):
		return "`" + text + "`"
	case strings.ContainsAny(text, "#<") || strings.ContainsFunc(text, unicode.IsSpace):
		return `"` + text + `"`
	}
	return text
}

func (a *Answers) caddyfile(throttleOptions []string) []byte {
	var f file
	f.raw("{")
	switch {
	case a.LocalCerts:
		f.raw("local_certs")
		f.raw("")
	case !site.Origin(a.Site).Loopback():
		f.raw("# Certificates come from a public authority, which must be able to reach this")
		f.raw("# machine. For Caddy's own authority instead, remove the # below.")
		f.raw("# local_certs")
		f.raw("")
	}
	f.raw("gatehouse {")
	f.option("url", a.LoginSite)
	a.writeBackend(&f)
	if len(throttleOptions) > 0 {
		f.raw("# Keeps a stranger's guesses below the directory's own lockout.")
		f.raw("throttle {")
		for _, line := range throttleOptions {
			f.raw(line)
		}
		f.raw("}")
	}
	if a.SecondFactor != "none" {
		f.raw("second_factor totp")
	}
	if strings.Contains(a.Admin, "=") {
		f.option("admins", a.Admin)
	} else {
		f.option("admins user", a.Admin)
	}
	f.raw("}")
	f.raw("}")
	if a.LoginSite != "" {
		f.raw("")
		f.raw(a.LoginSite + " {")
		f.raw("gatehouse")
		f.raw("}")
	}
	f.raw("")
	f.raw(a.Site + " {")
	f.raw("protect {")
	f.raw("# Admits everyone who can log in. To admit one group only:")
	f.raw("# allow role staff")
	f.raw("}")
	f.option("reverse_proxy", a.Upstream)
	f.raw("}")
	return f.Bytes()
}

func (a *Answers) writeBackend(f *file) {
	line := "backend ldap"
	for _, address := range a.Directory {
		line += " " + quoted(address)
	}
	f.raw(line + " {")
	f.option("bind_dn", a.BindDN)
	if a.PasswordFile != "" {
		f.option("bind_password", "{file."+a.PasswordFile+"}")
	} else {
		f.option("bind_password", "{env."+passwordVariable+"}")
	}
	f.option("base_dn", a.BaseDN)
	if a.needsStartTLS() {
		f.raw("start_tls")
	}
	f.option("ca_file", a.CAFile)
	f.option("tls_server_name", a.TLSServerName)
	f.raw("}")
}
