package wizard

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

const maxAnswerBytes = 1024

// question is one answer, as a flag and as a prompt.
type question struct {
	flag, prompt string
	optional     bool

	get func(*Answers) string

	// set checks an answer that is not empty, and keeps it in its usual form.
	set func(*Answers, string) error
}

// textQuestion is a question whose answer is one field.
func textQuestion(flag, prompt string, field func(*Answers) *string, tidy func(*Answers, string) (string, error)) question {
	return question{flag: flag, prompt: prompt, get: func(a *Answers) string { return *field(a) }, set: func(a *Answers, text string) (err error) {
		if tidy != nil {
			text, err = tidy(a, text)
		}
		if err == nil {
			*field(a) = text
		}
		return err
	}}
}

func (q question) orNone() question {
	q.optional = true
	return q
}

var (
	directoryQuestion = question{
		flag: "directory", prompt: "Directory's URL, such as ldaps://dc1.corp.example.com",
		get: func(a *Answers) string { return strings.Join(a.Directory, " ") }, set: setDirectory,
	}
	bindDNQuestion = textQuestion("bind-dn", "Service account, such as svc-proxy@corp.example.com or cn=proxy,dc=example,dc=com",
		func(a *Answers) *string { return &a.BindDN }, nil)
	passwordFileQuestion = textQuestion("password-file", "", func(a *Answers) *string { return &a.PasswordFile }, absolute).orNone()
	caQuestion           = textQuestion("ca-file", "File with the authority's certificate", func(a *Answers) *string { return &a.CAFile }, tidyCA).orNone()
	serverNameQuestion   = textQuestion("tls-server-name", "Name to expect in the certificate", func(a *Answers) *string { return &a.TLSServerName }, nil).orNone()
	baseQuestion         = textQuestion("base-dn", "Base DN", func(a *Answers) *string { return &a.BaseDN }, tidyDN).orNone()
	sampleQuestion       = textQuestion("user", "User to show", func(a *Answers) *string { return &a.SampleUser }, nil).orNone()
	siteQuestion         = textQuestion("site", "Address that people will open, such as wiki.example.com", func(a *Answers) *string { return &a.Site }, tidySite)
	upstreamQuestion     = textQuestion("upstream", "Where the application listens, such as localhost:3000", func(a *Answers) *string { return &a.Upstream }, tidyUpstream)
	secondFactorQuestion = textQuestion("second-factor", "Second factor: totp (an authenticator app) or none [totp]",
		func(a *Answers) *string { return &a.SecondFactor }, tidyFactor).orNone()
	loginSiteQuestion = textQuestion("login-site", "Login site, for single sign-on and the console, such as login.example.com [none]",
		func(a *Answers) *string { return &a.LoginSite }, tidyLoginSite).orNone()
	adminQuestion  = textQuestion("admin", "Who may use the console: a user's name or a group's DN [nobody]", func(a *Answers) *string { return &a.Admin }, nil).orNone()
	outputQuestion = textQuestion("output", "File to write instead", func(a *Answers) *string { return &a.Output }, nil)
)

// checkGiven checks the flags, and that none is missing if nobody can be asked.
func (w *Wizard) checkGiven() error {
	var missing []string
	for _, q := range []question{
		directoryQuestion, bindDNQuestion, passwordFileQuestion, caQuestion, serverNameQuestion, baseQuestion, sampleQuestion,
		siteQuestion, upstreamQuestion, secondFactorQuestion, loginSiteQuestion, adminQuestion,
	} {
		if given := strings.TrimSpace(q.get(&w.Answers)); given != "" {
			if err := q.accept(&w.Answers, given); err != nil {
				return fmt.Errorf("--%s: %w", q.flag, err)
			}
		} else if !q.optional {
			missing = append(missing, "--"+q.flag)
		}
	}
	switch {
	case len(missing) > 0 && !w.Prompter.Interactive():
		return fmt.Errorf("there is no terminal to ask at; give %s", strings.Join(missing, ", "))
	case w.Admin != "" && w.LoginSite == "":
		return errors.New("--admin needs --login-site, where the console is served")
	}
	return nil
}

func (q question) accept(a *Answers, text string) error {
	// Caddy would read braces as a placeholder, and a backtick has no escape.
	if len(text) > maxAnswerBytes || !utf8.ValidString(text) || strings.ContainsAny(text, "{}`") || strings.ContainsFunc(text, unicode.IsControl) {
		return fmt.Errorf("write up to %d bytes of UTF-8, with no braces, backticks or control characters", maxAnswerBytes)
	}
	return q.set(a, text)
}

// ask asks the questions that have no answer yet.
func (w *Wizard) ask(questions ...question) error {
	for _, q := range questions {
		if strings.TrimSpace(q.get(&w.Answers)) != "" {
			continue
		}
		if err := w.askAgain(q); err != nil {
			return err
		}
	}
	return nil
}

// askAgain asks a question until the answer is valid. Enter alone keeps the last answer.
func (w *Wizard) askAgain(q question) error {
	prompt, earlier := q.prompt, q.get(&w.Answers)
	if earlier != "" {
		prompt, _, _ = strings.Cut(prompt, ", such as")
		prompt += " [" + earlier + "]"
	}
	for {
		text, err := w.Prompter.Line(prompt + ": ")
		if err != nil {
			return err
		}
		text = cmp.Or(unquoted(text), earlier)
		if text != "" {
			err = q.accept(&w.Answers, text)
			if err == nil {
				return nil
			}
			fmt.Fprintf(w.Out, "  %v\n", err)
		} else if q.optional {
			return nil
		}
	}
}

// unquoted drops the quotes that come with a copied path or DN.
func unquoted(text string) string {
	text = strings.TrimSpace(text)
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		return strings.TrimSpace(text[1:last])
	}
	return text
}

func (w *Wizard) confirm(prompt string) (bool, error) {
	text, err := w.Prompter.Line(prompt + " [y/N]: ")
	return slices.Contains([]string{"y", "yes"}, strings.ToLower(unquoted(text))), err
}

func setDirectory(a *Answers, text string) error {
	urls := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	for i, address := range urls {
		scheme, rest, found := strings.Cut(strings.TrimSuffix(address, "/"), "://")
		if !found {
			scheme, rest = "ldaps", scheme
			if strings.HasSuffix(rest, ":389") || strings.HasSuffix(rest, ":3268") {
				scheme = "ldap"
			}
		}
		urls[i] = strings.ToLower(scheme) + "://" + rest
		if strings.Contains(rest, "/") && !strings.Contains(rest, "@") {
			return fmt.Errorf("%s must end after the host and port; a base is found by itself, or given with --base-dn", urls[i])
		}
	}
	if _, err := ldapbackend.New(ldapbackend.Config{URLs: urls, StartTLS: true, AnonymousSearch: true}); err != nil {
		return err
	}
	a.Directory = urls
	return nil
}

// needsStartTLS is true if the operator asked for TLS, or if the backend would refuse the
// URLs without it.
func (a *Answers) needsStartTLS() bool {
	_, unencrypted := ldapbackend.New(ldapbackend.Config{URLs: a.Directory, AnonymousSearch: true})
	return (a.StartTLS || a.CAFile != "" || unencrypted != nil) &&
		slices.ContainsFunc(a.Directory, func(address string) bool { return strings.HasPrefix(address, "ldap://") })
}

// absolute makes a path absolute for the Caddyfile, since a service rarely runs in this
// directory.
func absolute(_ *Answers, path string) (string, error) {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		home, err := os.UserHomeDir()
		return filepath.Join(home, rest), err
	}
	return filepath.Abs(path)
}

func tidyCA(a *Answers, path string) (string, error) {
	path, err := absolute(a, path)
	if err != nil {
		return "", err
	}
	content, err := os.ReadFile(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return "", err
	}
	_, err = certfile.ClientConfig(content, nil, nil)
	return path, errors.Unwrap(err) // without the name of the Caddyfile's option
}

func tidyDN(_ *Answers, text string) (string, error) {
	if _, err := ldap.ParseDN(text); err != nil {
		return "", fmt.Errorf("%q is not a DN; write one such as ou=staff,dc=example,dc=com", text)
	}
	return text, nil
}

func tidySite(_ *Answers, text string) (string, error) {
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	origin, err := site.ParseOrigin(text)
	if err == nil && !origin.HTTPS() && !origin.Loopback() {
		err = fmt.Errorf("%s would send passwords unencrypted; write https://, even if a load balancer is to end it", origin)
	}
	return string(origin), err
}

func tidyLoginSite(a *Answers, text string) (string, error) {
	if strings.EqualFold(text, "none") {
		return "", nil
	}
	origin, err := tidySite(a, text)
	if err == nil && origin == a.Site {
		err = errors.New("the login site needs an address of its own, apart from the application's")
	}
	return origin, err
}

func tidyUpstream(_ *Answers, text string) (string, error) {
	if _, err := strconv.ParseUint(strings.TrimPrefix(text, ":"), 10, 16); err == nil {
		text = "localhost:" + strings.TrimPrefix(text, ":")
	}
	text = strings.TrimSuffix(text, "/")
	if strings.HasPrefix(text, "unix/") {
		return text, nil
	}
	if u, err := url.Parse(text); err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && text == u.Scheme+"://"+u.Host {
		return text, nil
	}
	if host, port, err := net.SplitHostPort(text); err == nil && host != "" && !strings.ContainsAny(host, "/@* ") {
		if number, err := strconv.ParseUint(port, 10, 16); err == nil && number != 0 {
			return text, nil
		}
	}
	return "", errors.New("write a host and port such as localhost:3000, or a URL with no path such as https://10.0.0.5")
}

func tidyFactor(_ *Answers, text string) (string, error) {
	switch strings.ToLower(text) {
	case "totp", "y", "yes":
		return "totp", nil
	case "none", "n", "no":
		return "none", nil
	}
	return "", errors.New("write totp or none; passkeys and SMS can be added to the Caddyfile afterwards")
}
