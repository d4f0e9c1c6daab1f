package wizard

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAPasswordFileInALegacyCodePageIsRefused(t *testing.T) {
	var w Wizard
	w.PasswordFile = filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(w.PasswordFile, []byte("p\xe4ssword\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := w.readPassword(); err == nil || !strings.Contains(err.Error(), "save it as UTF-8") {
		t.Errorf("got %v", err)
	}
}
