package caddymodule

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func FuzzOptionsAreReadOrRefusedWithTheirLine(f *testing.F) {
	paths, _ := filepath.Glob("testdata/adapt/*.txt")
	options := regexp.MustCompile(`(?s)\n\tgatehouse \{\n.*?\n\t\}`)
	for _, path := range paths {
		if block := options.FindString(readText(f, path)); block != "" {
			f.Add(block)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := caddyfile.Tokenize([]byte(text), "Caddyfile")
		if err != nil || len(tokens) == 0 {
			return
		}
		if err := new(App).UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)); err != nil && !strings.Contains(err.Error(), "Caddyfile:") {
			t.Errorf("the error has no line: %v", err)
		}
	})
}
