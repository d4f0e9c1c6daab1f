package main

import (
	"os"
	"strings"
	"testing"
)

func TestAConfigurationInUTF16IsNamedAsSuch(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{"Caddyfile": "\xff\xfe{\x00", "big-endian": "\xfe\xff\x00{", "notepad": "\ufeff{\r\n"} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for command, refused := range map[string]bool{
		"run": true, "validate --config big-endian": true, "reload --config=big-endian": true, "adapt -c big-endian": true,
		"run --config notepad": false, "run -c=notepad": false, "run --config absent": false, "run --config -": false,
		"auth init": false, "": false,
	} {
		if err := checkEncoding(strings.Fields(command)); (err != nil) != refused || refused && !strings.Contains(err.Error(), "UTF-16") {
			t.Errorf("%q: got %v", command, err)
		}
	}
}

func TestACaddyfileWithOnlyCRIsNamedAsSuch(t *testing.T) {
	t.Chdir(t.TempDir())
	for text, refused := range map[string]bool{":80 {\r\tprotect\r}\r": true, ":80 {\r\n\tprotect\r\n}": false, "{\r}\r": false} {
		if err := os.WriteFile("Caddyfile", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := checkEncoding([]string{"run"}); (err != nil) != refused || refused && !strings.Contains(err.Error(), "CR alone") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
