package bench

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// server is a process of the built binary.
type server struct {
	*testenv.Binary
	b               *testing.B
	port, adminPort int
	publicPort      int // in the Host header, where nodes must agree
}

// serve starts a server with the given gatehouse options, or with none at all.
// Each site is a host label and its directives.
func serve(b *testing.B, options string, sites ...string) *server {
	s := &server{Binary: testenv.InstallBinary(b, program(b)), b: b, port: testenv.FreePort(b), adminPort: testenv.FreePort(b)}
	s.publicPort = s.port
	s.start(options, sites...)
	return s
}

func (s *server) start(options string, sites ...string) {
	if options != "" {
		if !strings.Contains(options, "store postgres") {
			options = "store sqlite gatehouse.db\n" + options
		}
		options = "gatehouse {\n" + options + "\n}"
	}
	config := fmt.Sprintf("{\nadmin 127.0.0.1:%d\ndefault_bind 127.0.0.1\nauto_https off\n%s\n}\n", s.adminPort, options)
	for i := 0; i < len(sites); i += 2 {
		config += fmt.Sprintf("http://%s.localhost:$PORT {\n%s\n}\n", sites[i], sites[i+1])
	}
	must(s.b, os.WriteFile(s.Path("Caddyfile"), []byte(strings.ReplaceAll(config, "$PORT", strconv.Itoa(s.port))), 0o600))
	s.Start(s.b)
}

func (s *server) read(path string) string {
	content, err := os.ReadFile(path)
	must(s.b, err)
	return string(content)
}

// cpu returns the processor time that the server has used.
func (s *server) cpu() time.Duration {
	fields := strings.Fields(s.read(fmt.Sprintf("/proc/%d/stat", s.Process().Pid)))
	return time.Duration(s.number(`(\d+)`, fields[13])+s.number(`(\d+)`, fields[14])) * 10 * time.Millisecond
}

// resident returns the bytes that the server holds in memory, its code included.
func (s *server) resident() float64 {
	return 1024 * s.number(`VmRSS:\s+(\d+)`, s.read(fmt.Sprintf("/proc/%d/status", s.Process().Pid)))
}

// heap returns the bytes that are in use after a garbage collection.
func (s *server) heap() float64 {
	s.debug("heap?gc=1") // pools are emptied only by a second
	return s.number(`# HeapAlloc = (\d+)`, s.debug("heap?gc=1&debug=1"))
}

func (s *server) debug(profile string) string {
	response, err := http.Get(fmt.Sprintf("http://127.0.0.1:%d/debug/pprof/%s", s.adminPort, profile))
	must(s.b, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(s.b, err)
	return string(body)
}

func (s *server) number(pattern, text string) float64 {
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		s.b.Fatalf("no %s in %.200q", pattern, text)
	}
	n, err := strconv.ParseFloat(match[1], 64)
	must(s.b, err)
	return n
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
