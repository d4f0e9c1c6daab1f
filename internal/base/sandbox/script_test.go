package sandbox

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.starlark.net/starlark"
	"golang.org/x/text/encoding/unicode"
)

var testDialect = Dialect{
	Functions: []Function{{Name: "main", Params: []string{"input"}}, {Name: "other"}},
	Verdicts:  []string{"veto"},
	Builtins: starlark.StringDict{
		"veto":  Builtin("veto", random),
		"crash": Builtin("crash", func(*starlark.Thread, starlark.Tuple, []starlark.Tuple) (starlark.Value, error) { panic("boom") }),
	},
}

func load(t *testing.T, source string, options Options) (*Script, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "test.star")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path, testDialect, options)
}

// evaluate runs the lines as the body of main, so the first is line 2.
func evaluate(ctx context.Context, t *testing.T, options Options, body string, input string) (string, error) {
	t.Helper()
	script, err := load(t, "def main(input):\n    "+strings.ReplaceAll(body, "\n", "\n    "), options)
	if err != nil {
		t.Fatal(err)
	}
	defer script.Close()
	value, err := script.Call(ctx, "main", starlark.String(input))
	if err != nil {
		return "", err
	}
	return plain(value), nil
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func TestMistakesAreFoundAtLoad(t *testing.T) {
	const main = "def main(input):\n    pass\n"
	for source, want := range map[string]string{
		"def main(input)\n    pass":                      "test.star:2:1: got newline, want ':'",
		"def main(input):\n    return nothing":           "test.star:2:12: undefined: nothing",
		"def main(input):\n    return json.loads(1)":     "test.star:2:12: json has no loads; it has decode, encode",
		"def main(input):\n    veto()":                   "test.star:2:5: veto(...) has no effect here",
		"def main(input):\n    return secret('key')":     `test.star:2:12: no secret is named "key"`,
		"def main():\n    pass":                          "test.star:1:5: main must be a function of the form main(input)",
		"def main(a, b):\n    pass":                      "test.star:1:5: main must be a function",
		"def main(a, *, b):\n    pass":                   "test.star:1:5: main must be a function",
		"main = 3":                                       "test.star:1:1: main must be a function",
		main + "def othre():\n    pass":                  "test.star:3:5: nothing calls othre",
		main + "othre = lambda: 1":                       "test.star:3:1: nothing calls othre",
		main + "    def other():\n        pass":          "test.star:3:9: nothing calls other",
		main + main:                                      "test.star:3:5: cannot reassign global main",
		main + "load('a.star', 'a')":                     "test.star:3:1: load is not available",
		main + "x = store.get('a')":                      "test.star:3:14: store.get: this works only inside a function",
		main + "x = http.get('https://localhost')":       "test.star:3:13: http.get: this works only inside a function",
		main + "while True:\n    pass":                   "it took more than 1000000 steps",
		main + "# caf\xe9":                               "test.star:3: this line is not UTF-8",
		main + "#" + strings.Repeat("x", maxSourceBytes): "is larger than",
		"": "must define one of main(input), other()",
	} {
		_, err := load(t, source, Options{})
		wantError(t, err, want)
	}
}

func TestSoundFilesLoad(t *testing.T) {
	const source = "def _spare():\n\tpass\ndef word():\n\treturn '''é\n'''\ndef main(a, b = 1, *c, **d):\n" +
		"\tdef inner():\n\t\treturn word()\n\treturn (lambda: inner())()\n"
	windows := strings.ReplaceAll(source, "\n", "\r\n")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for _, saved := range []string{source, windows, "\ufeff" + windows, utf16} {
		script, err := load(t, saved, Options{})
		if err != nil {
			t.Fatal(err)
		}
		if got, err := script.Call(t.Context(), "main", starlark.None); got != starlark.String("é\n") || script.Defines("other") {
			t.Errorf("got %v, %v", got, err)
		}
	}
}

func TestBuiltins(t *testing.T) {
	options := Options{Secrets: map[string]string{"key": "Jefe"}, Now: func() time.Time { return time.Date(2030, 7, 1, 12, 0, 0, 0, time.UTC) }}
	for expression, want := range map[string]string{
		`crypto.sha256("abc")`: "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
		`crypto.sha1(b"abc")`:  "a9993e364706816aba3e25717850c26c9cd0d89d",
		// RFC 4231, test case 2.
		`crypto.hmac(secret("key"), "what do ya want for nothing?")`:                             "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
		`crypto.equal("a", "a"), crypto.equal("a", "b"), crypto.equal("a", "")`:                  "(True, False, False)",
		`[crypto.check_password(h, p) for h in [crypto.hash_password("a")] for p in ["a", "b"]]`: "[True, False]",
		`crypto.random() == crypto.random()`:                                                     "False",
		`base64.encode(hex.decode("fbff")), base64.encode_url(b"\xfb\xff")`:                      `("+/8=", "-_8")`,
		`hex.encode(base64.decode("+/8=") + base64.decode("-_8"))`:                               "fbfffbff",
		`json.encode(json.decode('{"a": [1, null]}')), json.decode("{", default=0)`:              `("{\"a\":[1,null]}", 0)`,
		`url.escape("a b/c&d")`: "a%20b%2Fc%26d",
		`net.contains("10.0.0.0/8", "::ffff:10.1.2.3"), net.contains("10.0.0.0/8", "11.0.0.1")`: "(True, False)",
		`time.now().in_location("Europe/Berlin").hour`:                                          "14",
		`2 * 3 + 1, 1.5 * 2, "ab" * 2, 2 * [1] + [2], 2 * time.hour, "a" * -1, (1,) * 2`:        `(7, 3.0, "abab", [1, 1, 2], 2h0m0s, "", (1, 1))`,
	} {
		if got, err := evaluate(t.Context(), t, options, "return "+expression, ""); got != want {
			t.Errorf("%s = %s, %v; want %s", expression, got, err, want)
		}
	}
}

func TestRunawayScriptsAreStopped(t *testing.T) {
	for body, want := range map[string]string{
		"while True: pass":                                           "it took more than 1000000 steps",
		"s = 'x'\nwhile True: s += s":                                "built more than 64 MiB",
		"s = [1]\nwhile True: s = s + s":                             "built more than 64 MiB",
		"n = 3\nwhile True: n = n * n":                               "built more than 64 MiB",
		"return 'x' * 900000000":                                     "test.star:2:16: the script built more than 64 MiB",
		"return list(range(1 << 30))":                                "range: more than",
		"return 'x' * 2000000":                                       "what main returned: the value is larger than",
		"a = []\na.append(a)\nreturn a":                              "holds itself",
		"return json.decode('[' * 1000000)":                          "not valid JSON",
		"a = []\nfor i in range(33): a = [a]\nreturn json.encode(a)": "more than 32 deep",
		"return main(input)":                                         "called recursively",
		"crypto.check_password('a', 'a')":                            "not a bcrypt, Argon2 or PBKDF2 hash",
		"crash()":                                                    "test.star:1:1: panic: boom",
		"net.contains('10.0.0.0/8', '')":                             "not an IP address",
		"f = lambda: 1 // 0\nreturn f()":                             "test.star:2:19: floored division by zero, called from line 3",
		"return crypto.sha256('x' * (1 << 21))":                      "crypto.sha256: for parameter data: it is longer than",
	} {
		_, err := evaluate(t.Context(), t, Options{}, body, "")
		wantError(t, err, want)
	}
	_, err := evaluate(t.Context(), t, Options{MaxSteps: 1 << 30, Timeout: 200 * time.Millisecond}, "while True: pass", "")
	wantError(t, err, "it ran for more than 200ms")
}

func TestCallsShareNothing(t *testing.T) {
	script, err := load(t, "seen = [1]\ndef main(input):\n    return [input for _ in seen][0]\ndef other():\n    seen.append(2)", Options{})
	if err != nil {
		t.Fatal(err)
	}
	var calls sync.WaitGroup
	for i := range 20 {
		calls.Go(func() {
			_, err := script.Call(t.Context(), "other")
			wantError(t, err, "frozen list")
			if got, err := script.Call(t.Context(), "main", starlark.MakeInt(i)); got != starlark.MakeInt(i) {
				t.Errorf("call %d got %v, %v", i, got, err)
			}
		})
	}
	calls.Wait()
}

func TestSecretsStayOutOfErrorsAndTheLog(t *testing.T) {
	const password = "pa\"ss <wörd>\\MARK"
	var log bytes.Buffer
	options := Options{Secrets: map[string]string{"key": "keyMARK"}, Logger: slog.New(slog.NewTextHandler(&log, nil))}
	_, err := evaluate(Hide(t.Context(), password), t, options, `
for s in [input, secret("key")]:
    print(s, [s], json.encode(s), url.escape(s), base64.encode(s), hex.encode(s))
    log.warn("first\nsecond", value = s)
for i in range(500):
    log.info(i)
return {}[input + secret("key")]`, password)
	wantError(t, err, `key "[hidden][hidden]" not in dict`)
	got := log.String()
	if strings.Contains(got, "MARK") || strings.Count(got, "[hidden]") != 14 || !strings.Contains(got, "first second value=") {
		t.Errorf("the log has:\n%s", got)
	}
	if lines := strings.Count(got, "\n"); lines != maxLogLines+1 {
		t.Errorf("%d lines were logged", lines)
	}
}

func TestEachLevelIsLoggedAndALongLineIsCut(t *testing.T) {
	var log bytes.Buffer
	options := Options{Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))}
	if _, err := evaluate(t.Context(), t, options, `log.debug("a"); log.info("b"); log.warn("c"); log.error("x" * 2000)`, ""); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"DEBUG msg=a", "INFO msg=b", "WARN msg=c", "ERROR msg=" + strings.Repeat("x", 1024) + "... "} {
		if !strings.Contains(log.String(), want) {
			t.Errorf("the log lacks %.20q:\n%s", want, &log)
		}
	}
}

func TestARecordInsideItselfPrints(t *testing.T) {
	record := &Record{Name: "thing", Fields: starlark.StringDict{"a": starlark.None}, Writable: []string{"a"}}
	script, err := load(t, "def main(input):\n    input.a = [input]\n    return str(input)", Options{})
	if err != nil {
		t.Fatal(err)
	}
	if got, err := script.Call(t.Context(), "main", record); got != starlark.String("thing(...)") {
		t.Errorf("got %v, %v", got, err)
	}
}
