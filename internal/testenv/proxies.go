package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
)

// StartNginx runs nginx with the content of its http block, which listens at a port
// of 127.0.0.1, until the test ends.
func StartNginx(t testing.TB, port, http string) {
	t.Helper()
	program, dir := Need(t, "nginx")[0], t.TempDir()
	config := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp {\naccess_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += kind + "_temp_path .;\n"
	}
	file := writeFile(t, dir, "nginx.conf", []byte(config+http+"}\n"))
	serve(t, dir, port, exec.Command(program, "-p", dir, "-c", file, "-e", "stderr"))
}

// StartHAProxy runs HAProxy with the sections that follow its defaults, which listen at a
// port of 127.0.0.1, until the test ends.
func StartHAProxy(t testing.TB, port, sections string) {
	t.Helper()
	program, dir := Need(t, "haproxy")[0], t.TempDir()
	const start = "global\nmaxconn 200\nnbthread 1\ndefaults\nmode http\ntimeout connect 90s\ntimeout client 90s\ntimeout server 90s\n"
	serve(t, dir, port, exec.Command(program, "-db", "-f", writeFile(t, dir, "haproxy.cfg", []byte(start+sections+"\n"))))
}

// StartTraefik runs Traefik at a port of 127.0.0.1 until the test ends, with a dynamic
// configuration in YAML and any further flags. Its entry point is named web. It answers
// 404 until it has read the configuration.
func StartTraefik(t testing.TB, port, dynamic string, flags ...string) {
	t.Helper()
	program, dir := Need(t, "traefik")[0], t.TempDir()
	serve(t, dir, port, exec.Command(program, append(flags,
		"--global.checkNewVersion=false", "--global.sendAnonymousUsage=false", "--entryPoints.web.address=127.0.0.1:"+port,
		"--providers.file.watch=false", "--providers.file.filename="+writeFile(t, dir, "dynamic.yml", []byte(dynamic)))...))
}

// OutboundProxy is a tinyproxy that wants the name gatehouse and the password secret.
type OutboundProxy struct {
	Address string
	process *process
}

// StartOutboundProxy runs a proxy that reaches one host name only, at 127.0.0.1.
func StartOutboundProxy(t testing.TB, host string) *OutboundProxy {
	t.Helper()
	program, dir, port := Need(t, "tinyproxy")[0], t.TempDir(), strconv.Itoa(FreePort(t))
	wrapper, _ := filepath.Glob("/usr/lib/*/libnss_wrapper.so")
	if len(wrapper) == 0 {
		Unavailable(t, "it needs the package libnss-wrapper")
		return nil
	}
	config := fmt.Sprintf("Listen 127.0.0.1\nPort %s\nBasicAuth gatehouse secret\nLogLevel Connect\nFilter %q\nFilterDefaultDeny Yes\n",
		port, writeFile(t, dir, "allowed", []byte("^"+host+"$\n")))
	cmd := exec.Command(program, "-d", "-c", writeFile(t, dir, "tinyproxy.conf", []byte(config)))
	cmd.Env = append(os.Environ(), "LD_PRELOAD="+wrapper[0], "NSS_WRAPPER_HOSTS="+writeFile(t, dir, "hosts", []byte("127.0.0.1 "+host+"\n")))
	return &OutboundProxy{"127.0.0.1:" + port, serve(t, dir, port, cmd)}
}

// Log has a line for each request.
func (p *OutboundProxy) Log() string { return string(p.process.output()) }
