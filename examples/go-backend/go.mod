module example.com/htpasswd

go 1.26.0

require (
	github.com/caddyserver/caddy/v2 v2.11.9
	golang.org/x/crypto v0.58.0
)
