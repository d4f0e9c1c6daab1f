// Command gatehouse is Caddy with its standard modules and Gatehouse built in.
package main

import (
	"fmt"
	"os"
	_ "time/tzdata" // for systems that have none

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/gatehouse-auth/gatehouse/caddymodule"
	"github.com/gatehouse-auth/gatehouse/internal/base/version"
)

func main() {
	caddy.CustomBinaryName, caddy.CustomVersion = "gatehouse", version.Prefix()
	caddy.CustomLongDescription = `Gatehouse is the Caddy web server with a login in front of your applications.

	gatehouse auth init    probes your directory and writes a Caddyfile
	gatehouse run          serves the Caddyfile in this folder
	gatehouse auth         manages users, clients and keys in the running server`
	if err := checkEncoding(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "Error:", err)
		os.Exit(caddy.ExitCodeFailedStartup)
	}
	caddycmd.Main()
}
