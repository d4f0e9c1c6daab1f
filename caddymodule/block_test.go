package caddymodule

import (
	"fmt"
	"strings"
	"testing"
)

func TestALegacyCodePageIsRefusedOutsideComments(t *testing.T) {
	const caddyfile = "{\ngatehouse {\nbackend local\ndisplay_name %s\n}\n}\nlocalhost {\nprotect {\ndeny role %s # %s\n}\n}\n"
	const legacy, clean = "B\xfcro", "Büro"
	for line, text := range map[string]string{
		"Caddyfile:4": fmt.Sprintf(caddyfile, legacy, clean, clean),
		"Caddyfile:9": fmt.Sprintf(caddyfile, clean, legacy, clean),
	} {
		if _, err := adapt(text); err == nil || !strings.Contains(err.Error(), "save the file as UTF-8, at "+line) {
			t.Errorf("%s: got %v", line, err)
		}
	}
	if _, err := adapt(fmt.Sprintf(caddyfile, clean, clean, legacy)); err != nil {
		t.Error(err)
	}
}
