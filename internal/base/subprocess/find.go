package subprocess

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

// Find returns the full path of a file, or of a name on PATH, that can be run.
func Find(name string) (string, error) {
	path, err := exec.LookPath(name)
	switch {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, exec.ErrDot):
		return "", fmt.Errorf("there is no program %s on PATH", name)
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("the program %s does not exist", name)
	case errors.Is(err, syscall.EISDIR):
		return "", fmt.Errorf("%s is a folder, and no program", name)
	case err != nil:
		return "", fmt.Errorf("this user may not run %s, which needs `chmod +x` or another owner", name)
	}
	return filepath.Abs(path)
}

// headBytes is as much of a script as Linux reads to find its interpreter.
const headBytes = 256

// head returns the beginning of a program. One that may be run and not read has none.
func head(path string) []byte {
	file, err := os.Open(path) //nolint:gosec // The operator names the program.
	if err != nil {
		return nil
	}
	defer file.Close()
	data, _ := io.ReadAll(io.LimitReader(file, headBytes)) // a part will do
	return data
}

const saveWithLF = "its lines end in CR or CRLF, as saved on Windows; save it with LF"

// CheckScript says why the system could not start a script. It returns nil for any other
// program, and whenever it is not sure.
func CheckScript(path string) error {
	data := head(path)
	line, _, _ := bytes.Cut(data, []byte("\n"))
	rest, isScript := strings.CutPrefix(string(line), "#!")
	words := strings.FieldsFunc(rest, func(r rune) bool { return r == ' ' || r == '\t' })
	switch {
	case runtime.GOOS == "windows":
		return nil
	case !isScript && bytes.HasPrefix(textfile.Decode(data), []byte("#!")):
		return errors.New("it begins with a byte-order mark, which hides its #! line; save it as UTF-8 with no mark")
	case !isScript && data != nil && !bytes.ContainsRune(data, 0) && !bytes.HasPrefix(data, []byte("\x7fELF")), isScript && len(words) == 0:
		return errors.New("its first line names no interpreter; begin it with one such as #!/bin/sh")
	case !isScript:
		return nil
	case strings.Contains(words[0], "\r"), filepath.Base(words[0]) == "env" && len(words) == 2 && strings.Contains(words[1], "\r"):
		return errors.New(saveWithLF)
	}
	if _, err := os.Stat(words[0]); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("its first line names the interpreter %s, which does not exist; install it, or correct the line", words[0])
	}
	return nil
}

// LineEndAdvice returns a hint for a script that has failed and has line ends that some
// interpreters cannot read, or "".
func LineEndAdvice(path string) string {
	if data := head(path); bytes.HasPrefix(data, []byte("#!")) && bytes.ContainsRune(data, '\r') {
		return saveWithLF
	}
	return ""
}

// whyNotStarted explains an error of [exec.Cmd.Start].
func whyNotStarted(path string, err error) error {
	if problem := CheckScript(path); problem != nil {
		return problem
	}
	if errors.Is(err, syscall.ENOEXEC) {
		return errors.New("it is no program for this system; build it for this one, or begin a script with a line such as #!/bin/sh")
	}
	return cause.Explain(err)
}
