package caddymodule

import (
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
)

func TestATextedCodeCannotBeMadeToLastMoreThanTenMinutes(t *testing.T) {
	for life, want := range map[time.Duration]bool{10 * time.Minute: true, 10*time.Minute + time.Second: false} {
		if _, err := (&SMSPolicy{CodeLife: caddy.Duration(life)}).resolve(); (err == nil) != want {
			t.Errorf("%s gives %v", life, err)
		}
	}
}
