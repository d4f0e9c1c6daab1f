package sandbox

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"time"
	_ "time/tzdata" // Containers and Windows lack the zones that a rule about office hours needs.

	starlarktime "go.starlark.net/lib/time"
	"go.starlark.net/starlark"
	"go.starlark.net/starlarkstruct"
)

const maxLogLines = 100

// builtins are what every script has beyond the language.
var builtins = starlark.StringDict{
	operandName:   starlark.NewBuiltin("+", operand),
	productName:   starlark.NewBuiltin("*", product),
	discardName:   noVerdict("statement", "is thrown away here; return it"),
	conditionName: noVerdict("condition", "is neither true nor false; test its .ok, or compare it with None"),
	"range":       starlark.NewBuiltin("range", boundedRange),

	"time":   timeModule(),
	"json":   Module("json", map[string]Func{"encode": encodeJSON, "decode": decodeJSON}),
	"secret": Builtin("secret", readSecret),
	"crypto": cryptoModule,
	"base64": base64Module,
	"hex":    hexModule,
	"url":    Module("url", map[string]Func{"escape": escape}),
	"net":    Module("net", map[string]Func{"contains": networkContains}),
	"http":   httpModule,
	"store":  storeModule,
	"log": Module("log", map[string]Func{
		"debug": logAt(slog.LevelDebug), "info": logAt(slog.LevelInfo), "warn": logAt(slog.LevelWarn), "error": logAt(slog.LevelError),
	}),
}

// Func is the body of a built-in. It gives [starlark.UnpackArgs] an empty name.
type Func func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error)

// Builtin returns a built-in whose errors begin with its name.
func Builtin(name string, body Func) *starlark.Builtin {
	return starlark.NewBuiltin(name, func(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		value, err := body(thread, args, kwargs)
		if err != nil {
			return nil, fmt.Errorf("%s: %s", name, strings.TrimPrefix(err.Error(), ": "))
		}
		return value, nil
	})
}

// Module returns a module of built-ins. A misspelt member is an error at load.
func Module(name string, members map[string]Func) *starlarkstruct.Module {
	module := &starlarkstruct.Module{Name: name, Members: starlark.StringDict{}}
	for member, body := range members {
		module.Members[member] = Builtin(name+"."+member, body)
	}
	return module
}

// timeModule is Starlark's, but for the error of parse_time, which would quote Go's layout.
func timeModule() *starlarkstruct.Module {
	module := &starlarkstruct.Module{Name: "time", Members: maps.Clone(starlarktime.Module.Members)}
	module.Members["parse_time"] = Builtin("time.parse_time", func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		value, err := starlarktime.Module.Members["parse_time"].(*starlark.Builtin).CallInternal(thread, args, kwargs)
		if failure, ok := errors.AsType[*time.ParseError](err); ok {
			return nil, fmt.Errorf("%q is not a time in the form of %q; correct it, or give its format", failure.Value, strings.Replace(failure.Layout, "Z07:00", "Z", 1))
		}
		return value, err
	})
	return module
}

func encodeJSON(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var value starlark.Value
	if err := starlark.UnpackArgs("", args, kwargs, "value", &value); err != nil {
		return nil, err
	}
	text, err := ToJSON(value)
	return starlark.String(text), err
}

func decodeJSON(_ *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var text data
	var otherwise starlark.Value
	if err := starlark.UnpackArgs("", args, kwargs, "text", &text, "default?", &otherwise); err != nil {
		return nil, err
	}
	value, err := FromJSON(text)
	if err != nil && otherwise != nil {
		return otherwise, nil
	}
	return value, err
}

func logAt(level slog.Level) Func {
	return func(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		var words []string
		for _, arg := range args {
			words = append(words, plain(arg))
		}
		for _, pair := range kwargs {
			words = append(words, plain(pair[0])+"="+plain(pair[1]))
		}
		logLine(thread, level, strings.Join(words, " "))
		return starlark.None, nil
	}
}

// plain is str().
func plain(value starlark.Value) string {
	if text, ok := value.(starlark.String); ok {
		return string(text)
	}
	return value.String()
}

func printLine(thread *starlark.Thread, text string) { logLine(thread, slog.LevelInfo, text) }

func logLine(thread *starlark.Thread, level slog.Level, text string) {
	r := runOf(thread)
	r.logged++
	if r.logged > maxLogLines+1 {
		return
	}
	if r.logged > maxLogLines {
		level, text = slog.LevelWarn, fmt.Sprintf("the script logged %d lines in one call; the rest are dropped", maxLogLines)
	}
	r.script.options.Logger.Log(r.ctx, level, r.scrub(text), "script", thread.CallFrame(1).Pos.String())
}
