package e2e

import (
	"cmp"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/rogpeppe/go-internal/txtar"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

// TestTranscripts runs each script in the directory of a server of its own, which
// `exec gatehouse` reaches with no flags. The variables are those of [server.fill],
// and WIKI, STORE, PASSWORD and PASSWORD_FILE. Beside testscript's commands there are:
//
//	configure <options>        write a Caddyfile for the wiki, with lines parted by " | "
//	start [<NAME=value>...]    run the server
//	halt                       end it
//	directory openldap|ad      start one; sets LDAPS, LDAP, BIND_DN, BASE_DN, CA and more
//	directory stop|restart     for openldap
//	postgres                   start a server; sets DATABASE_URL
//	capture <NAME> <pattern>   set a variable to the pattern's group in the last standard output
//	[!] login <user> [<password>]  log in to the wiki, in a browser that is kept by name
//	[!] admitted <user>        that browser still opens the wiki
//	[!] terminal <file> <argument>...  see [transcript.terminal]
func TestTranscripts(t *testing.T) {
	t.Parallel()
	runTranscripts(t, "testdata/commands/*.txtar")
}

func runTranscripts(t *testing.T, pattern string) {
	files, err := filepath.Glob(pattern)
	if err != nil || len(files) == 0 {
		t.Fatalf("found no transcripts: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar"), func(t *testing.T) {
			t.Parallel()
			s := &transcript{server: install(t), browsers: map[string]*visitor.Browser{}}
			testscript.RunT(inline{t}, testscript.Params{
				Files: []string{file}, RequireUniqueNames: true,
				Setup: func(env *testscript.Env) error { return s.setUp(env, file) },
				Cmds: map[string]func(*testscript.TestScript, bool, []string){
					"configure": always(func(_ *testscript.TestScript, args []string) {
						s.configure(caddyfile(lines(strings.Join(args, " ")), protectedWiki))
					}),
					"start": always(s.startWith), "halt": always(func(*testscript.TestScript, []string) { s.stop() }),
					"directory": always(s.directory), "login": s.login, "admitted": s.admitted, "terminal": s.terminal,
					"capture": always(capture), "postgres": always(func(ts *testscript.TestScript, _ []string) {
						ts.Setenv("DATABASE_URL", testenv.StartPostgres(t).URL)
					}),
				},
			})
		})
	}
}

// inline runs a script in the test that owns its server.
type inline struct{ *testing.T }

func (t inline) Run(_ string, script func(testscript.T)) { script(t) }
func (inline) Parallel()                                 {}
func (inline) Verbose() bool                             { return testing.Verbose() }

// always is a command that cannot be expected to fail.
func always(run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated {
			ts.Fatalf("this command takes no !")
		}
		run(ts, args)
	}
}

func capture(ts *testscript.TestScript, args []string) {
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("nothing matches %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// transcript is what one script works on.
type transcript struct {
	*server
	slapd    *testenv.OpenLDAP
	browsers map[string]*visitor.Browser
}

func (s *transcript) setUp(env *testscript.Env, file string) error {
	archive, err := txtar.ParseFile(file)
	if err != nil {
		return err
	}
	for _, f := range archive.Files {
		s.write(f.Name, string(f.Data))
	}
	s.write("password", password+"\n")
	s.Env = []string{s.fill("CADDY_ADMIN=$ADMIN")}
	env.Cd, env.Vars = s.Dir, s.command(s.t.Context()).Env
	for name, value := range map[string]string{
		"PATH": filepath.Dir(program(s.t)) + string(os.PathListSeparator) + os.Getenv("PATH"), "WORK": s.Dir,
		"PORT": "$PORT", "PORT2": "$PORT2", "APP": "$APP", "DIR": "$DIR", "ADMIN": "$ADMIN", "WIKI": wiki,
		"STORE": s.Path(storeFile), "PASSWORD": password, "PASSWORD_FILE": s.Path("password"),
	} {
		env.Setenv(name, s.fill(value))
	}
	return nil
}

// storeFile is where the store is by default.
const storeFile = "home/data/caddy/gatehouse/gatehouse.db"

// startWith keeps a Caddyfile that the product wrote on loopback.
func (s *transcript) startWith(ts *testscript.TestScript, variables []string) {
	if config := ts.ReadFile("Caddyfile"); !strings.Contains(config, "default_bind") {
		s.configure(strings.Replace(config, "{\n", "{\ndefault_bind 127.0.0.1\nskip_install_trust\nauto_https disable_redirects\ngrace_period 1s\n", 1))
	}
	s.Env = append(s.Env[:1], variables...)
	s.start()
}

func (s *transcript) directory(ts *testscript.TestScript, args []string) {
	var d *testenv.Directory
	switch strings.Join(args, " ") {
	case "stop":
		s.slapd.Stop()
		return
	case "restart":
		s.slapd.Restart(s.t)
		return
	case "locks":
		s.slapd.Set(s.t, s.slapd.PolicyDN, "pwdMaxFailure", "4")
		s.slapd.Set(s.t, s.slapd.PolicyDN, "pwdFailureCountInterval", "1800")
		return
	case "ad":
		d = testenv.SharedActiveDirectory(s.t).Directory
	case "openldap":
		s.slapd = testenv.StartOpenLDAP(s.t, "security simple_bind=128") // as Active Directory, no password without TLS
		d = s.slapd.Directory
	default:
		ts.Fatalf("no directory %q", args)
		return
	}
	for name, value := range map[string]string{"LDAPS": d.URL, "LDAP": d.PlainURL, "BIND_DN": d.BindDN, "BASE_DN": d.BaseDN, "CA": d.CAFile} {
		ts.Setenv(name, value)
	}
	ts.Setenv("LDAPS_HOST", strings.TrimPrefix(d.URL, "ldaps://"))
	ts.Setenv("LDAP_HOST", strings.TrimPrefix(d.PlainURL, "ldap://"))
	ts.Setenv("LDAPS_BY_NAME", strings.Replace(d.URL, "127.0.0.1:", "localhost:", 1))
}

func (s *transcript) login(ts *testscript.TestScript, refused bool, args []string) {
	user, typed := args[0], cmp.Or(strings.Join(args[1:], " "), password)
	browser := s.browser()
	page := browser.Open(s.fill(wiki)).LogIn(user, typed)
	if refused {
		page.Expect(http.StatusUnauthorized)
		return
	}
	if strings.Contains(page.Title(), "Set up your authenticator") {
		ts.Logf("%s enrols an authenticator", user)
		_, page = s.enrol(page)
	}
	page.Expect(http.StatusOK, seenAs(user))
	s.browsers[user] = browser
}

func (s *transcript) admitted(_ *testscript.TestScript, refused bool, args []string) {
	if page := s.browsers[args[0]].Fetch(s.fill(wiki)); refused {
		page.Expect(http.StatusUnauthorized)
	} else {
		page.Expect(http.StatusOK, seenAs(args[0]))
	}
}
