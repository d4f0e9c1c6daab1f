package routes_test

import (
	"bufio"
	goflag "flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"pgregory.net/rapid"

	_ "github.com/gatehouse-auth/gatehouse/caddymodule"
)

// A matcher is drawn and put somewhere in a site, which Caddy loads. No anonymous request
// may get to the application if any view of it is one to protect, and one that nobody
// could misread must get there otherwise. For other cases, give -rapid.seed and -rapid.checks.
func TestNoReadingOfARequestGoesAroundAMatcher(t *testing.T) {
	given := map[string]bool{}
	goflag.Visit(func(f *goflag.Flag) { given[f.Name] = true })
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "400", "rapid.nofailfile": "true"} {
		if !given[name] {
			if err := goflag.Set(name, value); err != nil {
				t.Fatal(err)
			}
		}
	}
	rapid.Check(t, newProving(t).check)
}

func FuzzNoReadingOfARequestGoesAroundAMatcher(f *testing.F) {
	// The bytes are the draws, and too few of them make no case.
	for seed := range 4 {
		f.Add(rapid.SliceOfN(rapid.Byte(), 1<<15, 1<<15).Example(seed))
	}
	f.Fuzz(rapid.MakeFuzz(newProving(f).check))
}

func TestTheClausesHoldEveryMatcherThatCaddyHas(t *testing.T) {
	for _, module := range caddy.GetModules("http.matchers") {
		if name := module.ID.Name(); name != "not" && !slices.ContainsFunc(clauses, func(t clause) bool { return t.kind() == name }) {
			t.Errorf("no clause tries the matcher %s; add one, and see whether condition.go needs to know of it", name)
		}
	}
}

// A form is a way to protect what @m matches, or with exempts set, all else.
type form struct {
	directives       string
	inBlock, exempts bool
}

var forms = []form{
	{directives: "protect @m\nAPP"},
	{directives: "handle @m {\nprotect\n}\nAPP", inBlock: true},
	{directives: "route @m {\nprotect\n}\nAPP", inBlock: true},
	{directives: "handle @m {\nvars open yes\n}\nhandle {\nprotect\n}\nAPP", inBlock: true, exempts: true},
	{directives: "route {\nhandle @m {\nAPP\n}\nprotect\nAPP\n}", inBlock: true, exempts: true},
}

// publicForm takes no matcher, so it comes with one that means the same.
var (
	publicForm  = form{directives: "protect {\npublic /Docs/* /pub\n}\nAPP", exempts: true}
	publicPaths = clause{"path /Docs/* /pub", pathLike(`^/Docs/|^/pub$`)}
)

// A place is where in the configuration those directives go, as RULES.
type place struct {
	name, sites, mount string

	// asked is set for forward auth, and wary where more than the matcher says may be protected.
	asked, wary bool
}

func (p place) String() string { return p.name }

var places = []place{
	{name: "site", sites: "SITE {\nRULES\n}"},
	{name: "named route", sites: "&(rules) {\nRULES\n}\nSITE {\ngatehouse\ninvoke rules\n}"},
	{name: "error route", sites: "SITE {\ngatehouse\nerror 404\nhandle_errors {\nRULES\n}\n}"},
	{name: "named error route", sites: "&(rules) {\nRULES\n}\nSITE {\ngatehouse\nerror 404\nhandle_errors 404 {\ninvoke rules\n}\n}"},
	{name: "after an error", sites: "SITE {\ntry_files /missing =404\nRULES\nhandle_errors {\nAPP\n}\n}"},
	{name: "named route after an error", sites: "&(rules) {\nRULES\n}\nSITE {\ngatehouse\ntry_files /missing =404\ninvoke rules\nhandle_errors {\nAPP\n}\n}"},
	{name: "mounted", sites: "SITE {\nhandle_path /app/* {\nRULES\n}\n}", mount: "/app", wary: true},
	{name: "forward auth", sites: "SITE {\nprotect {\npublic /*\n}\nRULES\n}", asked: true},
}

func drawMatcher(t *rapid.T, depth int) clause {
	var parts []clause
	for range rapid.SampledFrom([]int{1, 1, 1, 2, 3}).Draw(t, "clauses") {
		var part clause
		if depth < 2 && evenly(t, "negated", false, false, true) {
			part = negated(drawMatcher(t, depth+1))
		} else {
			part = evenly(t, "clause", clauses...)
		}
		// The Caddyfile would merge two of a kind.
		if !slices.ContainsFunc(parts, func(other clause) bool { return other.kind() == part.kind() }) {
			parts = append(parts, part)
		}
	}
	return allOf(parts)
}

// evenly draws without rapid's leaning towards the first choices.
func evenly[T any](t *rapid.T, label string, choices ...T) T {
	const spread = 0x9e3779b97f4a7c15
	return choices[(rapid.Uint64().Draw(t, label)*spread>>32)%uint64(len(choices))]
}

// disguises each change a probe in a way that some application sees through, or is misled by.
var disguises = []func(*rapid.T, *probe){
	func(t *rapid.T, p *probe) {
		p.Path = evenly(t, "case", strings.ToUpper, strings.ToLower)(p.Path)
	},
	func(t *rapid.T, p *probe) {
		if i := evenly(t, "letter", 1, len(p.Path)-1); i > 0 && i < len(p.Path) && !strings.Contains(p.Path, "%") {
			p.Path = fmt.Sprintf("%s%s%X%s", p.Path[:i], evenly(t, "escape", "%", "%25"), p.Path[i], p.Path[i+1:])
		}
	},
	func(t *rapid.T, p *probe) {
		if i := strings.LastIndexByte(p.Path, '/'); i > 0 {
			p.Path = p.Path[:i] + evenly(t, "slash", "%2F", "%2f", "%252F", "//", `\`, "%5C", ";v=1/", "./", "%20/", "/./", "/;/", "%2Fy/") + p.Path[i+1:]
		}
	},
	func(t *rapid.T, p *probe) {
		p.Path = evenly(t, "prefix", "/", "//host", "/;", "/Docs/..", "/Docs/..;", "/admin/%2e%2e", `/admin/..\.`) + p.Path
	},
	func(t *rapid.T, p *probe) {
		p.Path += evenly(t, "suffix", ";v=1", ";.php", "%3F.php", "%23/edit", ".", "%20", "::$DATA", "/../x")
	},
	func(_ *rapid.T, p *probe) { p.Method = strings.ToLower(p.Method) },
	func(t *rapid.T, p *probe) { p.Override = evenly(t, "override", "POST", "get", "DELETE") },
	func(t *rapid.T, p *probe) {
		p.Query += evenly(t, "parameter", "&x=%zz", "&x=;", ";x=1", "#x", "&do=view", "&do=delete", ";do=delete", "&%64o=%64elete", "&_method=post")
	},
	func(_ *rapid.T, p *probe) {
		p.Query, p.Mode = strings.ReplaceAll(p.Query, "delete", "Delete"), strings.ToUpper(p.Mode)
	},
	func(t *rapid.T, p *probe) {
		p.Host = evenly(t, "host", "WIKI.localhost", "wiki.localhost.", "wiki.localhost.:80", "wi\u00adki.localhost", "wiki.1")
	},
	func(_ *rapid.T, p *probe) { p.Address = "::ffff:192.0.2.7" },
}

func drawProbe(t *rapid.T) (p probe, plain bool) {
	p = probe{
		Method: evenly(t, "method", "GET", "POST"), Host: evenly(t, "host", "wiki.localhost", "other.localhost"),
		Path:  evenly(t, "path", "/admin/x", "/admin/x", "/Docs/x", "/Docs/x", "/pub", "/other/x.php", "/other/edit", "/"),
		Query: evenly(t, "query", "", "do=delete", "do=view"), Mode: evenly(t, "mode", "", "edit"),
		Address: evenly(t, "address", "192.0.2.7", "198.51.100.7"),
	}
	count := evenly(t, "disguises", 0, 1, 1, 1, 2, 3)
	for range count {
		evenly(t, "disguise", disguises...)(t, &p)
	}
	return p, count == 0
}

// proving is Caddy in this process, and an application on loopback.
type proving struct {
	dir         string
	application *httptest.Server
}

// reachedHeader holds the path that the application got.
const reachedHeader = "X-Reached"

func newProving(t testing.TB) *proving {
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(reachedHeader, r.URL.EscapedPath())
	}))
	t.Cleanup(application.Close)
	p := &proving{t.TempDir(), application}
	file := filepath.Join(p.dir, "www", theFile)
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := caddy.Stop(); err != nil {
			t.Error(err)
		}
	})
	return p
}

func (p *proving) load(t *rapid.T, sites string) *caddyhttp.Server {
	p.application.CloseClientConnections() // each keeps its configuration alive
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(fmt.Appendf(nil, `{
		admin off
		persist_config off
		auto_https off
		storage file_system %q
		storage_clean_interval off
		log {
			output discard
		}
		gatehouse {
			backend local
			store sqlite %q
			origins http://wiki.localhost http://other.localhost
			insecure_allow_http
		}
	}
	%s`, p.dir, filepath.Join(p.dir, "store.db"), strings.ReplaceAll(sites, "{$PROBED_ROOT}", fmt.Sprintf("%q", filepath.Join(p.dir, "www")))), nil)
	// Nothing listens. Requests are handed to the server, so that they can come from any address.
	before, after, found := strings.Cut(string(config), `"listen":[":80"]`)
	if err == nil && !found {
		t.Fatalf("found no listener to remove in %s", config)
	} else if err == nil {
		err = caddy.Load([]byte(before+`"listen":[]`+after), true)
	}
	if err != nil {
		t.Fatalf("loading:\n%s\n%v", sites, err)
	}
	app, err := caddy.ActiveContext().App("http")
	if err != nil {
		t.Fatal(err)
	}
	return app.(*caddyhttp.App).Servers["srv0"]
}

func (p *proving) check(t *rapid.T) {
	where, how, matcher := evenly(t, "place", places...), evenly(t, "form", forms...), drawMatcher(t, 0)
	application := "reverse_proxy " + p.application.Listener.Addr().String()
	if where.asked {
		if application = "gatehouse_forward_auth 127.0.0.1"; strings.Count(how.directives, "APP") > 1 {
			how = forms[0]
		}
	}
	if evenly(t, "public", 0, 1, 2, 3, 4, 5, 6, 7, 8, 9) == 0 {
		how, matcher = publicForm, allOf([]clause{publicPaths})
	}
	sites := strings.Replace(where.sites, "RULES", "@m "+matcher.text+"\n"+how.directives, 1)
	sites = strings.NewReplacer("SITE", ":80", "APP", application).Replace(sites)
	server := p.load(t, sites)

	for range 60 {
		sent, plain := drawProbe(t)
		answer, got := sent.send(t, server, where), sent
		path := answer.Header().Get(reachedHeader)
		if where.mount != "" && path != "" {
			got.Path = path // Caddy cleans a path as it strips the mount
		}
		views := got.views(how.inBlock)
		i := slices.IndexFunc(views, func(v view) bool { return matcher.holds(v) != how.exempts })
		switch reached := path != "" || where.asked && answer.Code == http.StatusOK; {
		case reached && i >= 0:
			t.Fatalf("%+v reached the application, which may read it as %+v, in\n%s", sent, views[i], sites)
		case !reached && i < 0 && plain && !where.wary:
			t.Fatalf("%+v got %d, although nothing protects it, in\n%s", sent, answer.Code, sites)
		}
	}
}

func (p probe) send(t *rapid.T, server *caddyhttp.Server, where place) *httptest.ResponseRecorder {
	target := strings.TrimSuffix(where.mount+p.Path+"?"+p.Query, "?")
	text, peer := p.Method+" "+target+" HTTP/1.1\r\nHost: "+p.Host, strings.TrimPrefix(p.Address, "::ffff:")
	if where.asked {
		text, peer = fmt.Sprintf("GET /forward-auth HTTP/1.1\r\nHost: gatehouse\r\nX-Forwarded-Method: %s\r\nX-Forwarded-Uri: %s\r\nX-Forwarded-Host: %s\r\nX-Forwarded-For: %s",
			p.Method, target, p.Host, p.Address), "127.0.0.1"
	}
	for name, value := range map[string]string{"X-HTTP-Method-Override": p.Override, "X-Mode": p.Mode} {
		if value != "" {
			text += "\r\n" + name + ": " + value
		}
	}
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text + "\r\n\r\n")))
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	r.RemoteAddr = peer + ":1234"
	w := httptest.NewRecorder()
	server.ServeHTTP(w, r)
	return w
}
