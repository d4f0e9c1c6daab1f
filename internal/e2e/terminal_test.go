package e2e

import (
	"bytes"
	"context"
	"io"
	"os"
	"reflect"
	"strings"
	"sync"

	"github.com/creack/pty"
	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/term"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

// screen is all that a terminal has shown.
type screen struct {
	mu    sync.Mutex
	shown bytes.Buffer
}

func (s *screen) Write(text []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.shown.Write(text)
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.ReplaceAll(s.shown.String(), "\r\n", "\n")
}

// terminal runs the binary on a pseudo-terminal, and leaves the screen in stdout.
// Each line of the file is "<part of a prompt> => <answer>". An answer of ^D ends
// the input, and a prompt that starts with * must switch the echo off.
//
// testscript's own ttyin types ahead, so it could show neither the order of the
// prompts nor what stays hidden.
func (s *transcript) terminal(ts *testscript.TestScript, fails bool, args []string) {
	keyboard, tty, err := pty.Open()
	if err != nil {
		testenv.Unavailable(s.t, "it needs a pseudo-terminal: %v", err)
	}
	defer keyboard.Close()
	usual, err := term.GetState(int(tty.Fd()))
	ts.Check(err)
	echoes := func() bool {
		state, err := term.GetState(int(tty.Fd()))
		ts.Check(err)
		return reflect.DeepEqual(state, usual)
	}

	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	cmd := s.command(ctx, args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	ts.Check(cmd.Start())
	var shown screen
	drained, exited := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.Copy(&shown, keyboard) // ends with an error once the terminal closes
	}()
	go func() {
		defer close(exited)
		err = cmd.Wait()
	}()
	defer func() {
		tty.Close()
		cancel()
		<-drained
		_, _ = io.WriteString(ts.Stdout(), shown.String())
	}()

	read := 0
	for line := range strings.Lines(ts.ReadFile(args[0])) {
		prompt, answer, _ := strings.Cut(os.Expand(strings.TrimSuffix(line, "\n"), ts.Getenv), " =>")
		prompt, hidden := strings.CutPrefix(prompt, "*")
		eventually(s.t, "the prompt "+prompt, func() bool {
			select {
			case <-exited:
				ts.Fatalf("it ended before the prompt %q:\n%s", prompt, &shown)
			default:
			}
			text := shown.String()[read:]
			if last := text[strings.LastIndex(text, "\n")+1:]; !strings.HasSuffix(last, ": ") || !strings.Contains(text, "\n") && read > 0 {
				return false
			} else if !strings.Contains(last, prompt) {
				ts.Fatalf("got the prompt %q, want %q:\n%s", last, prompt, &shown)
			}
			return echoes() != hidden
		})
		read = len(shown.String())
		typed := strings.Replace(strings.TrimPrefix(answer, " ")+"\n", "^D\n", "\x04", 1)
		_, err := keyboard.WriteString(typed)
		ts.Check(err)
	}
	<-exited
	if (err != nil) != fails || ctx.Err() != nil || !echoes() {
		ts.Fatalf("it ended with the error %v, and with the echo on: %t\n%s", err, echoes(), &shown)
	}
}
