package sandbox

import (
	"net/url"
	"testing"
)

func TestALookAlikeIsNoAllowedHost(t *testing.T) {
	w, err := newWeb(Options{AllowHosts: []string{"api.Identity.example"}})
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]bool{
		"API.identity.example:443": true, "api.İdentity.example": false, "api.identity.example.test": false, "api.identity.example:8443": false,
	} {
		if got := w.allowed[originOf(&url.URL{Scheme: "https", Host: host})]; got != want {
			t.Errorf("%s is allowed: %t", host, got)
		}
	}
}
