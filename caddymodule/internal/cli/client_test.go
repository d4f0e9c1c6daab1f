package cli

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
)

func TestCommandsFindTheServiceUnlessAnAddressIsGiven(t *testing.T) {
	if unit, err := os.ReadFile("../../../packaging/deb/gatehouse.service"); err != nil || !strings.Contains(string(unit), "CADDY_ADMIN=unix/"+packagedSocket+"\n") {
		t.Errorf("the unit puts the socket elsewhere, or cannot be read: %v", err)
	}
	t.Chdir(t.TempDir()) // a socket's path must be short
	listener, err := net.Listen("unix", "admin.sock")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if err := os.WriteFile("other.json", []byte(`{"admin": {"listen": "localhost:2020"}}`), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		client                 adminClient
		variable, socket, want string
	}{
		"nothing given": {socket: "admin.sock", want: "unix/admin.sock"},
		"no service":    {socket: "absent.sock", want: caddy.DefaultAdminListen},
		"a plain file":  {socket: "other.json", want: caddy.DefaultAdminListen},
		"--address":     {client: adminClient{address: "localhost:2021"}, socket: "admin.sock", want: "localhost:2021"},
		"--config":      {client: adminClient{config: "other.json"}, socket: "admin.sock", want: "localhost:2020"},
		// Caddy reads the variable into its default as the process starts.
		"CADDY_ADMIN": {variable: "localhost:2022", socket: "admin.sock", want: caddy.DefaultAdminListen},
	} {
		t.Setenv("CADDY_ADMIN", c.variable)
		if got, err := c.client.endpoint(c.socket); got != c.want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}

func TestCommandsFindTheEndpointInThisDirectorysCaddyfile(t *testing.T) {
	t.Setenv("CADDY_ADMIN", "")
	t.Chdir(t.TempDir())
	for text, want := range map[string]string{
		"{\n\tadmin localhost:2020\n}\n": "localhost:2020",
		":8080 {\n\trespond ok\n}\n":     caddy.DefaultAdminListen,
		":8080 {\n\thalf edited\n":       caddy.DefaultAdminListen,
	} {
		if err := os.WriteFile("Caddyfile", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := new(adminClient).endpoint("absent.sock"); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestAFailedCommandTellsOfAServiceThatIsInstalledButStopped(t *testing.T) {
	const present, absent = "../../../packaging/deb/gatehouse.service", "absent"
	if advice := stoppedServiceAdvice(present, absent); !strings.Contains(advice, "systemctl status gatehouse") {
		t.Errorf("got %q", advice)
	}
	if advice := stoppedServiceAdvice(absent, absent) + stoppedServiceAdvice(present, present); advice != "" {
		t.Errorf("with no unit, or with a socket, got %q", advice)
	}
}

func TestACommandThatMayNotReachTheServiceTriesNoOtherServer(t *testing.T) {
	t.Setenv("CADDY_ADMIN", "")
	t.Chdir(t.TempDir())
	if err := os.Mkdir("closed", 0); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat("closed/admin.sock"); !os.IsPermission(err) {
		t.Skip("no directory is closed to this user")
	}
	if address, err := new(adminClient).endpoint("closed/admin.sock"); err == nil || !strings.Contains(err.Error(), "sudo") {
		t.Errorf("got %q, %v", address, err)
	}
}
