// Package sandbox runs an operator's Starlark file: [Load] it once, then
// [Script.Call] its functions from any goroutine.
//
// A script reaches nothing but what its [Options] grant, and each call is bounded in steps
// and time. That protects against mistakes and hostile input. It is no defence against the
// script's author, who can still exhaust memory.
package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"time"
	"unicode/utf8"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"github.com/gatehouse-auth/gatehouse/internal/base/cause"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

const (
	defaultSteps   = 1_000_000
	defaultTimeout = 10 * time.Second
	maxSourceBytes = 1 << 20
)

// Options say what a script may reach, and for how long.
type Options struct {
	// AllowHosts are the only servers that the http module reaches, in the forms
	// that [CheckHost] takes.
	AllowHosts []string

	// InsecureAllowHTTP lets AllowHosts hold http:// servers beyond this machine.
	InsecureAllowHTTP bool

	// RootCAs, if set, replaces the system's authorities.
	RootCAs *x509.CertPool

	// Secrets are what secret(name) returns.
	Secrets map[string]string

	// Store keeps the store module's data. Without one, using that module fails.
	Store Store

	// MaxSteps and Timeout bound each call. Defaults: a million, and 10 seconds.
	MaxSteps int
	Timeout  time.Duration

	// Now and Logger default to [time.Now] and [slog.Default].
	Now    func() time.Time
	Logger *slog.Logger
}

// Dialect is what one kind of script has beyond the common built-ins.
type Dialect struct {
	// Functions are those that a script may define. It must define at least one.
	Functions []Function

	// Builtins are frozen, and shared by all calls.
	Builtins starlark.StringDict

	// Verdicts names the built-ins that do nothing unless their value is
	// returned. Calling one as a statement is an error at load.
	Verdicts []string

	// Fields lists, by the name in [Function.Params], what an argument has. Naming
	// another field is an error at load.
	// A name such as request.page lists what that field has in turn.
	Fields map[string][]string

	// Signatures lists the parameters of built-ins and of the arguments' methods, as in
	// "reason detail?", where ? marks an optional one. A call that does not fit is a warning.
	Signatures map[string]string

	// Literals check at load, by a built-in's name, a first argument that is
	// written out as a string.
	Literals map[string]func(string) error
}

// Function is a function that the host calls.
type Function struct {
	Name   string
	Params []string

	// Verdicts are those that it may return, Writable the fields that it may assign, such as
	// user.email, and Lacks the built-ins that fail in it. Anything else is a warning.
	Verdicts, Writable, Lacks []string
}

// Script is a loaded file. Its globals are frozen, so calls share nothing.
type Script struct {
	options   Options
	web       *web
	functions map[string]*starlark.Function

	warnings []string
	literals map[string][]Literal // by built-in and parameter

	// phrases are the pieces of text that are written out in the file.
	phrases []string
}

// Load reads a file and runs its top level, which can reach neither the network
// nor the store.
func Load(path string, dialect Dialect, options Options) (*Script, error) {
	if options.MaxSteps < 0 || options.Timeout < 0 {
		return nil, errors.New("a script's limits cannot be negative")
	}
	options.MaxSteps = cmp.Or(options.MaxSteps, defaultSteps)
	options.Timeout = cmp.Or(options.Timeout, defaultTimeout)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	options.Secrets = maps.Clone(options.Secrets)
	if options.Now == nil {
		options.Now = time.Now
	}
	web, err := newWeb(options)
	if err != nil {
		return nil, err
	}
	s := &Script{options: options, web: web}

	predeclared := maps.Clone(builtins)
	maps.Copy(predeclared, dialect.Builtins)
	file, program, err := s.compile(path, dialect, predeclared)
	if err != nil {
		return nil, err
	}
	var globals starlark.StringDict
	_, err = s.run(context.Background(), syntax.MakePosition(&path, 1, 1), func(thread *starlark.Thread) (_ starlark.Value, err error) {
		runOf(thread).loading = true
		globals, err = program.Init(thread, predeclared)
		globals.Freeze()
		return starlark.None, err
	})
	if err != nil {
		return nil, err
	}
	s.functions, err = dialect.functionsOf(file, globals)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Script) compile(path string, dialect Dialect, predeclared starlark.StringDict) (*syntax.File, *starlark.Program, error) {
	source, err := readSource(path)
	if err != nil {
		return nil, nil, err
	}
	// Recursion stays off: the step limit would not keep it from filling the stack.
	file, err := (&syntax.FileOptions{Set: true, While: true, TopLevelControl: true}).Parse(path, source, 0)
	if err != nil {
		return nil, nil, err
	}
	meter(file)
	checkVerdictUse(file)
	program, err := starlark.FileProgram(file, predeclared.Has)
	if err != nil {
		return nil, nil, err
	}
	s.review(file, dialect)
	s.phrases = phrasesOf(file)
	return file, program, s.lint(file, dialect, predeclared)
}

func readSource(path string) ([]byte, error) {
	file, err := os.Open(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return nil, fmt.Errorf("reading the script: %w", cause.Explain(err))
	}
	defer file.Close()
	source, err := io.ReadAll(io.LimitReader(file, maxSourceBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the script: %w", cause.Explain(err))
	}
	if len(source) > maxSourceBytes {
		return nil, fmt.Errorf("%s is larger than %d bytes; keep long lists in a database or behind a web service", path, maxSourceBytes)
	}
	source = textfile.Decode(source)
	// Guessing the code page would silently garble names and passwords.
	for i, line := range bytes.Split(source, []byte("\n")) {
		if !utf8.Valid(line) || slices.Contains(line, 0) {
			return nil, fmt.Errorf("%s:%d: this line is not UTF-8 text; save the file as UTF-8", path, i+1)
		}
	}
	return source, nil
}

// Revision returns a text that changes with a script, or "" if it cannot be read.
func Revision(path string) string {
	source, err := readSource(path)
	if err != nil {
		return ""
	}
	return sum(sha256.New(), source)[:16]
}

// Defines reports whether the script has one of its dialect's functions.
func (s *Script) Defines(function string) bool { return s.functions[function] != nil }

// Close drops idle connections. Calls still work afterwards.
func (s *Script) Close() { s.web.transport.CloseIdleConnections() }
