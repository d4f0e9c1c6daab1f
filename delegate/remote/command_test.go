//go:build unix

package remote

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// shell returns a backend that reads the request and runs the script, in which
// $1 is the argument and `proof TEXT` prints the proof of a reply.
func shell(t *testing.T, script, argument string) *Backend {
	t.Helper()
	const prelude = `read -r _; read -r request; yes='{"result":"accept"}'
		proof() { printf 'gatehouse-reply-v1\n%s\n%s' "$request" "$1" | openssl dgst -sha256 -hmac "$KEY" -r | cut -c 1-64; }
	`
	command := Command{Path: testenv.Need(t, "sh", "openssl")[0], Args: []string{"-c", prelude + script, "sh", argument}, Env: []string{"KEY=" + testKey.Secret}}
	return checked(t)(NewCommand(command, Config{Key: testKey, Timeout: time.Minute}))
}

func TestAProgramsFailuresAreToldApart(t *testing.T) {
	for _, c := range []struct {
		script string
		want   error
		phrase string
	}{
		{`echo "no database" >&2; exit 3`, ErrFailed, "exit status 3; no database"},
		{`proof "$yes"; echo "$yes"; exit 3`, ErrFailed, "exit status 3"},
		{`proof "$yes"; echo "$yes"; kill -9 $$`, ErrFailed, "killed"},
		{`proof garbage; echo garbage`, ErrFailed, "cannot be read"},
		{`yes`, ErrFailed, "more than"},
		{`echo "$request" >&2; exit 1`, ErrFailed, "withheld"},
		{`echo "$KEY" >&2; exit 1`, ErrFailed, "withheld"},
		{`echo "$KEY" | iconv -t UTF-16LE >&2; exit 1`, ErrFailed, "withheld"},
		{`{ proof "$yes"; echo "$yes"; } | iconv -t UTF-16LE`, ErrBadProof, "may be UTF-16"},
		{`true`, ErrBadProof, "there is none"},
		{`echo "$yes"`, ErrBadProof, "hexadecimal"},
		{`proof other; echo "$yes"; exit 3`, ErrBadProof, "exit status 3"},
	} {
		t.Run(c.script, func(t *testing.T) {
			_, err := shell(t, c.script, "").Authenticate(t.Context(), alice)
			wantError(t, err, c.want, c.phrase)
		})
	}
}

func TestAReplyMayBeWrittenAsOnWindows(t *testing.T) {
	for _, print := range []string{`'\357\273\277%s\r\n%s\r\n' $p $yes`, `'\n%s\r%s\r' $p $yes`, `'%s\n\357\273\277%s' $p $yes`, `'%s\r\n%s\r\n' $p $yes | iconv -t UTF-16`} {
		if _, err := shell(t, `p=$(proof "$yes" | tr a-f A-F); printf `+print, "").Authenticate(t.Context(), alice); err != nil {
			t.Errorf("%s: %v", print, err)
		}
	}
}

func TestAProgramThatCannotRunIsNamedAtLoad(t *testing.T) {
	sh, dir := testenv.Need(t, "sh")[0], t.TempDir()
	load := func(path string) (*Backend, error) { return NewCommand(Command{Path: path}, Config{Key: testKey}) }
	for text, phrase := range map[string]string{
		"#!" + sh + "\r\nexit\r\n":      "save it with LF",
		"#!/usr/bin/env sh\r\nexit\r\n": "save it with LF",
		"\ufeff#!" + sh + "\n":          "byte-order mark",
		"\xff\xfe#\x00!\x00/\x00":       "byte-order mark",
		"":                              "names no interpreter",
		"exit\n":                        "names no interpreter",
		"#!/no/such/python\n":           "/no/such/python, which does not exist",
	} {
		// The users of other backends can still log in, so these do not stop the load.
		b := checked(t)(load(testenv.WriteProgram(t, dir, "script", text)))
		if got := b.Warnings(t.Context(), delegate.Backends{}); len(got) != 1 || !strings.Contains(got[0], phrase) {
			t.Errorf("%q: got %q, want %q", text, got, phrase)
		}
	}
	plain := filepath.Join(dir, "plain")
	if err := os.WriteFile(plain, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for path, phrase := range map[string]string{plain: "chmod +x", dir: "is a folder", plain + "2": "does not exist", "no-such-program": "on PATH"} {
		if _, err := load(path); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%s: got %v, want %q", path, err, phrase)
		}
	}

	// Only running these shows that they do not work.
	for text, phrase := range map[string]string{"#!" + sh + " -e\r\nexit\r\n": "save it with LF", "MZ\x00\x00": "no program for this system"} {
		_, err := checked(t)(load(testenv.WriteProgram(t, dir, "script", text))).Authenticate(t.Context(), alice)
		wantError(t, err, ErrFailed, phrase)
	}
}

func TestNeitherThePasswordNorOurSecretsAreInAProgramsEnvironment(t *testing.T) {
	t.Setenv("ANOTHER_SECRET", "marker")
	t.Setenv("TZ", "Asia/Tokyo")
	record := filepath.Join(t.TempDir(), "$HOME; *") // which a shell between us would not leave whole
	if _, err := shell(t, `{ echo "$@"; env; } > "$1"; proof "$yes"; echo "$yes"`, record).Authenticate(t.Context(), alice); err != nil {
		t.Fatal(err)
	}
	if seen, _ := os.ReadFile(record); !strings.Contains(string(seen), "PATH=") || !strings.Contains(string(seen), "TZ=Asia/Tokyo") || strings.Contains(string(seen), "marker") {
		t.Errorf("the program saw:\n%s", seen)
	}
}

func TestGivingUpKillsTheProgramsChildren(t *testing.T) {
	for _, script := range []string{`sleep 50 > "$1" & wait`, `sleep 50 3> "$1" &`} {
		fifo := filepath.Join(t.TempDir(), "fifo")
		if err := syscall.Mkfifo(fifo, 0o600); err != nil {
			t.Fatal(err)
		}
		// The child says so if it gets to the end of its sleep.
		b := shell(t, strings.Replace(script, "sleep 50", `{ sleep 50; echo survived > "$1"; }`, 1), fifo)
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			_, err := b.Authenticate(ctx, alice)
			ended <- err
		}()
		child, err := os.Open(fifo) // returns once the child runs
		if err != nil {
			t.Fatal(err)
		}
		cancel()
		wantError(t, <-ended, ErrFailed, "given up")
		if said, err := io.ReadAll(child); err != nil || len(said) > 0 {
			t.Errorf("%s: the child said %q, %v", script, said, err)
		}
		child.Close()
	}
}
