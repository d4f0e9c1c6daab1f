package engine

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate/script"
)

func saveScript(t testing.TB, source string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "test.star")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// useHooks reloads the engine with a file of hooks.
func (r *rig) useHooks(source string) {
	r.t.Helper()
	file, err := script.LoadHooks(saveScript(r.t, source), script.Options{Store: r.ScriptStore(), Logger: r.config.Logger, Now: r.now})
	r.must(err)
	r.reload(withHooks(file.Hooks()))
}

func TestTheTextThatAHookSeesLacksOnlyTheCode(t *testing.T) {
	r, n := textRig(t)
	r.config.Texts.Life = time.Minute
	r.useHooks(`
def send_token(attempt, user, token):
    print(token.text)
    token.text += " For {application}."
`)
	r.try("alice", rightPassword).Expect(200, "We texted a code")
	const rest = " is your Gatehouse code. It works for 1 minute. Never share it."
	if !strings.Contains(r.logged(), "{code}"+rest) || !strings.HasPrefix(n.last().Text, n.code()+rest+" For wiki.example.org.") {
		t.Errorf("sent %q, and the hook logged:\n%s", n.last().Text, r.logged())
	}
}
