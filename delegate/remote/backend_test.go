package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

func TestNoKeyComesBeforeAnyOtherError(t *testing.T) {
	for _, key := range []Key{{}, {Name: "main"}, {Secret: testKey.Secret}, {"main", "marker-short"}, {"two words", testKey.Secret}} {
		_, err := NewHTTP(HTTP{URL: "not a URL"}, Config{Key: key})
		wantError(t, err, ErrNoKey, "key")
		_, err = NewCommand(Command{Path: "/no/such/program"}, Config{Key: key})
		wantError(t, err, ErrNoKey, "key")
	}
}

func TestAWrapperCannotAlterMoveOrReplayAReply(t *testing.T) {
	const yes = `{"result":"accept","user":{"username":"alice","roles":["staff"]}}`
	altered := func(body, from, to string) func(signed) signed {
		return func(request signed) signed {
			return signed{[]byte(strings.Replace(body, from, to, 1)), saying(body)(request).proof}
		}
	}
	var earlier atomic.Pointer[signed]
	replayer := connect(t, replying(200, func(request signed) signed {
		earlier.CompareAndSwap(nil, new(saying(yes)(request)))
		return *earlier.Load()
	}))
	if _, err := replayer.Authenticate(t.Context(), alice); err != nil {
		t.Fatal(err)
	}
	_, err := replayer.Authenticate(t.Context(), alice)
	wantError(t, err, ErrBadProof, "other bytes")

	for name, reply := range map[string]func(signed) signed{
		"verdict":           altered(`{"result":"reject"}`, "reject", "accept"),
		"name":              altered(yes, "alice", "root"),
		"roles":             altered(yes, "staff", "admin"),
		"space added":       altered(yes, "}}", "}} "),
		"another secret":    func(r signed) signed { return otherKey.signReply(r, []byte(yes)) },
		"request reflected": func(r signed) signed { return r },
		"request's label": func(r signed) signed {
			return signed{[]byte(yes), testKey.signRequest([]byte(string(r.body) + "\n" + yes)).proof}
		},
		"proof cut short":   func(r signed) signed { return signed{[]byte(yes), saying(yes)(r).proof[:32]} },
		"unsigned accept":   func(signed) signed { return signed{body: []byte(yes)} },
		"unsigned refusal":  func(signed) signed { return signed{body: []byte(`{"result":"reject","reason":"unknown_user"}`)} },
		"unsigned deferral": func(signed) signed { return signed{body: []byte(`{"result":"use_local"}`)} },
		"unsigned failure":  func(signed) signed { return signed{body: []byte(`{"result":"unavailable"}`)} },
		"another's request": func(r signed) signed {
			return saying(yes)(signed{bytes.Replace(r.body, []byte("alice"), []byte("bob"), 1), r.proof})
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, status := range []int{200, 500} {
				b := connect(t, replying(status, reply), func(c *Config) { c.AllowLocal = true })
				_, err := b.Authenticate(t.Context(), alice)
				wantError(t, err, ErrBadProof, "main")
			}
		})
	}
}

func TestASignedReplyThatMakesNoSenseIsAFailure(t *testing.T) {
	for body, phrase := range map[string]string{
		``: "cannot be read", `<html>`: "cannot be read", `null`: "no answer", `{}`: "no answer", `true`: "cannot be read",
		`{"result":"accept"}{}`:                                        "follows",
		`{"result":"accept","user":{"role":["a"]}}`:                    `unknown field "user.role"`,
		`{"result":"accept","user":{"id":1e17}}`:                       "user.id is a number, and must be a string or a whole number",
		`{"result":"accept","user":{"roles":"a,b"}}`:                   "user.roles is a string, and must be a list",
		`{"result":"accept","user":{"roles":{"1":"a"}}}`:               "user.roles is an object",
		`{"result":"accept","user":{"roles":[["a"]]}}`:                 "an item of user.roles is a list",
		`{"result":"accept","user":{"attributes":["a"]}}`:              "user.attributes is a list, and must be an object",
		`{"result":"accept","user":{"attributes":{"a":true}}}`:         "user.attributes.a is true or false",
		`{"result":"accept","user":{"password_changed":"2026-03-01"}}`: "with its zone",
		`{"result":"reject","Result":"accept"}`:                        "twice",
		`{"result":"accept"`:                                           "stops before its end",
		`{'result':'accept'}`:                                          "not valid JSON, from byte 2",
		"\xff\xfe\"\x00\x00\xd8\"\x00":                                 "not UTF-8",
		`{"result":"accept","reason":"account_locked"}`:                "reason",
		"{\"result\":\"accept\",\"user\":{\"id\":\"\xff\"}}":           "UTF-8",
		`{"result":"accept","user":{"id":"m\udcfcller"}}`:              "surrogate",
		`{"result":"found"}`:                                           "no answer",
		`{"result":"unsupported"}`:                                     "no answer",
		`{"result":"use_local"}`:                                       "no answer",
		`{"result":"unavailable","reason":"unknown_user"}`:             "unavailable",
		`{"result":"unavailable","detail":"disk\nfull"}`:               "disk full",
		`{"result":"unavailable","detail":"marker-\"pass\"word!"}`:     "withheld",
		`{"result":"accept"}` + strings.Repeat(" ", maxMessageBytes):   "longer",
	} {
		_, err := connect(t, replying(200, saying(body))).Authenticate(t.Context(), alice)
		wantError(t, err, ErrFailed, phrase)
	}
	for _, body := range []string{`{"result":"accept"}`, `{"result":"reject"}`} {
		_, err := connect(t, replying(500, saying(body))).Authenticate(t.Context(), alice)
		wantError(t, err, ErrFailed, "status 500")
	}
	err := connect(t, replying(200, saying(`{"result":"accept"}`))).ChangePassword(t.Context(), "1", alice, "new")
	wantError(t, err, ErrFailed, "no answer to change_password")
}

func TestAReplyMeansTheSameAsAnyLanguageWritesIt(t *testing.T) {
	const clean = `{"result":"accept","user":{"id":"17","username":"müller","roles":["5"],"password_changed":"2026-03-01T09:30:00Z"}}`
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	with := func(from, to string) func(signed) signed { return saying(strings.Replace(clean, from, to, 1)) }
	for name, reply := range map[string]func(signed) signed{
		"a signed mark":    saying("\ufeff" + clean),
		"an unsigned mark": func(r signed) signed { return signed{[]byte("\ufeff" + clean), saying(clean)(r).proof} },
		"UTF-16":           saying(utf16),
		"CRLF":             with(`,`, ",\r\n"),
		"a number as id":   with(`"17"`, `17`),
		"a number as role": with(`"5"`, `5`),
		"Unix seconds":     with(`"2026-03-01T09:30:00Z"`, `1772357400`),
		"capitals":         with(`"user":{"id"`, `"User":{"Id"`),
		"empty values":     with(`"id"`, `"attributes":[],"groups":{},"unknown_roles":null,"email":null,"id"`),
	} {
		got, err := connect(t, replying(200, reply)).Authenticate(t.Context(), alice)
		got.PasswordChanged = got.PasswordChanged.UTC()
		want := delegate.Properties{ID: "17", Username: "müller", Roles: []string{"5"}, PasswordChanged: time.Date(2026, 3, 1, 9, 30, 0, 0, time.UTC)}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	got, err := connect(t, replying(200, saying(`{"result":"accept","user":{"id":12345678901234567890,"attributes":{"a":"x","b":7}}}`))).Authenticate(t.Context(), alice)
	if err != nil || got.ID != "12345678901234567890" || !reflect.DeepEqual(got.Attributes, map[string][]string{"a": {"x"}, "b": {"7"}}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAReplyCanHoldEveryProperty(t *testing.T) {
	for field := range reflect.TypeFor[delegate.Properties]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if _, err := decodeReply([]byte(`{"user":{"` + name + `":null}}`)); err != nil && name != "-" {
			t.Error(err)
		}
	}
}

func TestASourceOfRolesLosesNoWithheldRole(t *testing.T) {
	b := connect(t, replying(200, saying(`{"result":"found","user":{"withheld_roles":["temps"]}}`)))
	if got, err := b.Membership(t.Context(), delegate.Properties{Username: "alice"}); err != nil || len(got.Roles) > 0 || len(got.UnknownRoles) != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAProofOverAlmostTheRightBytesNamesTheDifference(t *testing.T) {
	const yes = `{"result":"accept"}`
	for phrase, c := range map[string]struct{ signed, sent string }{
		"does not cover the space": {yes, yes + "\r\n"},
		"covers a line ending":     {yes + "\n", yes},
		"line ends changed":        {"{\n" + yes[1:], "{\r\n" + yes[1:]},
	} {
		_, err := connect(t, replying(200, func(r signed) signed { return signed{[]byte(c.sent), saying(c.signed)(r).proof} })).Authenticate(t.Context(), alice)
		wantError(t, err, ErrBadProof, phrase)
	}
}

func TestAReplyRefinesARefusal(t *testing.T) {
	for body, want := range map[string]delegate.Refusal{
		`{"result":"reject","user":{"id":"1"}}`:                                    {Reason: delegate.InvalidCredentials},
		`{"result":"reject","reason":"tired","detail":"very"}`:                     {Reason: delegate.Other, Detail: "tired: very"},
		`{"result":"reject","reason":"account_locked","detail":"d","message":"m"}`: {Reason: delegate.AccountLocked, Detail: "d", Message: "m"},
	} {
		user, err := connect(t, replying(200, saying(body))).Authenticate(t.Context(), alice)
		if got, ok := errors.AsType[*delegate.Refusal](err); !ok || *got != want || user.ID != "" {
			t.Errorf("%s: got %+v, %v", body, user, err)
		}
	}
}

func TestAReplyMayDeferOrReturnAPassword(t *testing.T) {
	b := connect(t, replying(200, saying(`{"result":"use_local"}`)), func(c *Config) { c.AllowLocal = true })
	if _, err := b.Authenticate(t.Context(), alice); !reflect.DeepEqual(err, delegate.Use("local")) {
		t.Errorf("got %v, want a deferral", err)
	}
	_, err := b.LookUp(t.Context(), "1")
	wantError(t, err, ErrFailed, "no answer")

	b = connect(t, replying(200, saying(`{"result":"accept","user":{"password":"kept"}}`)))
	if user, err := b.Authenticate(t.Context(), alice); err != nil || user.Password != "kept" {
		t.Errorf("got %+v, %v", user, err)
	}
}

func TestWhatJSONWouldAlterIsNotSent(t *testing.T) {
	b := connect(t, replying(200, saying(`{"result":"accept"}`)))
	for _, a := range []delegate.Attempt{{Username: "a", Password: "\xff"}, {Username: "\xff", Password: "p"}, {Username: "a"}, {Password: "p"}} {
		if _, err := b.Authenticate(t.Context(), a); delegate.ReasonOf(err) == "" {
			t.Errorf("%q, %q: got %v, want a refusal", a.Username, a.Password, err)
		}
	}
}

func TestCallsBeyondTheLimitWait(t *testing.T) {
	arrived, release := make(chan bool, 2), make(chan bool)
	b := connect(t, replying(http.StatusOK, func(r signed) signed {
		arrived <- true
		<-release
		return saying(`{"result":"accept"}`)(r)
	}), func(c *Config) { c.MaxConcurrent = 1 })
	first := make(chan error)
	go func() {
		_, err := b.Authenticate(t.Context(), alice)
		first <- err
	}()
	<-arrived
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := b.Authenticate(ctx, alice)
	close(release)
	wantError(t, err, ErrFailed, "max_concurrent")
	if err := <-first; err != nil {
		t.Error(err)
	}
}

func FuzzOnlyAnAcceptAccepts(f *testing.F) {
	f.Add(`{"result":"accept","user":{"roles":["a"]}}`)
	f.Add(`{"result":"reject","reason":"password_change_required"}`)
	f.Fuzz(func(t *testing.T, body string) {
		said, err := decodeReply([]byte(body))
		if err != nil {
			return
		}
		if _, err := new(Backend).outcome(request{Action: authenticate}, said); err == nil && said.Result != "accept" {
			t.Errorf("%q was accepted", body)
		}
	})
}

func TestEachRequestHasTheFieldsThatTheManualLists(t *testing.T) {
	var sent []string
	b := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		replying(200, func(request signed) signed {
			sent = append(sent, r.Method+" "+regexp.MustCompile(`"nonce":"[\w-]{16,}"`).ReplaceAllString(string(request.body), "N"))
			return saying(`{"result":"unavailable","detail":"` + strings.Repeat("x", 501) + `"}`)(request)
		})(w, r)
	}), func(c *Config) { c.Now = func() time.Time { return time.Unix(9, 0) } })
	typed := delegate.Attempt{Username: " Al\nice", Password: "pw", Service: delegate.Basic, Application: "client:a", Domain: "d", Address: netip.IPv6Loopback(), DryRun: true}
	_, err := b.Authenticate(t.Context(), typed)
	if want := ErrFailed.Error() + ": " + strings.Repeat("x", 500); err == nil || err.Error() != want {
		t.Errorf("got %v, want the first 500 bytes of the detail", err)
	}
	_, _ = b.LookUp(t.Context(), "17")
	_, _ = b.Roles(t.Context(), delegate.Properties{ID: "17", Username: "al", Roles: []string{"r"}})
	_ = b.ChangePassword(t.Context(), "17", delegate.Attempt{Username: "al", Password: "pw"}, "new")
	const each = `POST {"key":"main",N,"time":9,"action":`
	if want := []string{
		each + `"authenticate","version":2,"service":"basic","application":"client:a","domain":"d","address":"::1","username":" Al\nice","password":"pw","dry_run":true}`,
		each + `"look_up","version":2,"id":"17"}`,
		each + `"roles","version":2,"username":"al","user":{"id":"17","username":"al","roles":["r"]}}`,
		each + `"change_password","version":2,"id":"17","username":"al","password":"pw","new_password":"new"}`,
	}; !slices.Equal(sent, want) {
		t.Errorf("sent\n%s\nwant each of these once\n%s", strings.Join(sent, "\n"), strings.Join(want, "\n"))
	}
	if b, err := newBackend(Config{Key: testKey}, nil); err != nil || b.config.Timeout != 10*time.Second || cap(b.slots) != 16 {
		t.Errorf("the defaults are %+v, %v", b, err)
	}
}

func TestWhetherADetailIsWithheldSaysNothingOfItsWords(t *testing.T) {
	b := connect(t, replying(200, saying(`{"result":"reject","detail":"wrong password for this user"}`)))
	refusal := func(password string) string {
		_, err := b.Authenticate(t.Context(), delegate.Attempt{Username: "alice", Password: password})
		return fmt.Sprint(err)
	}
	if held, other := refusal("password"), refusal("sunshine"); held != other || strings.Contains(held, "password") {
		t.Errorf("got %q and %q", held, other)
	}
	if got := refusal("sunshine 17"); !strings.Contains(got, "wrong password for this user") {
		t.Errorf("got %q", got)
	}
}
