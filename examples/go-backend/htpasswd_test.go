package htpasswd

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/gatehouse-auth/gatehouse/delegate/delegatetest"
)

func TestContract(t *testing.T) {
	delegatetest.Run(t, func(t *testing.T, users []delegatetest.User) delegatetest.Fixture {
		lines := []byte("\ufeff") // as Notepad may save it
		for _, user := range users {
			hash, err := bcrypt.GenerateFromPassword([]byte(user.Password), bcrypt.MinCost)
			if err != nil {
				t.Fatal(err)
			}
			lines = fmt.Appendf(lines, "%s:%s\r\n", user.Username, hash)
		}
		backend := &Backend{File: filepath.Join(t.TempDir(), "htpasswd")}
		if err := os.WriteFile(backend.File, lines, 0o600); err != nil {
			t.Fatal(err)
		}
		return delegatetest.Fixture{
			Backend: backend, HasNoRoles: true, LooksUp: true,
			Break: func(*testing.T) { _ = os.Remove(backend.File) },
		}
	})
}
