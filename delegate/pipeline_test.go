package delegate

import (
	"context"
	"errors"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

type backendFunc func(Attempt) (Properties, error)

func (f backendFunc) Authenticate(_ context.Context, a Attempt) (Properties, error) { return f(a) }

func answering(p Properties, err error) Backend {
	return backendFunc(func(Attempt) (Properties, error) { return p, err })
}

func pipelineOf(backends ...Backend) *Pipeline {
	p := new(Pipeline)
	for i, backend := range backends {
		p.Sources = append(p.Sources, Source{Name: string(rune('a' + i)), Backend: backend})
	}
	return p
}

var alice = Attempt{Username: " Alice ", Password: " secret "}

func TestNextBackendIsAskedOnlyForAnUnknownName(t *testing.T) {
	for first, want := range map[error]string{
		&Refusal{Reason: UnknownUser}: "b", &Refusal{Reason: InvalidPassword}: "a", &Refusal{}: "a", errors.New("down"): "a",
	} {
		result, err := pipelineOf(answering(Properties{}, first), answering(Properties{}, nil)).Authenticate(t.Context(), alice, nil)
		if result.Source != want || (err == nil) != (want == "b") {
			t.Errorf("after %v: %q answered with %v", first, result.Source, err)
		}
	}
	if _, err := pipelineOf().Authenticate(t.Context(), alice, nil); ReasonOf(err) != UnknownUser {
		t.Errorf("with no backend: %v", err)
	}
}

func TestEmptyOrMalformedCredentialsReachNoBackend(t *testing.T) {
	p := pipelineOf(answering(Properties{}, nil))
	for _, attempt := range []Attempt{
		{Username: "alice"}, {Username: "alice", Password: "\x00"}, {Password: "x"}, {Username: " ", Password: "x"},
		{Username: "a\nb", Password: "x"}, {Username: "\xff", Password: "x"},
	} {
		if _, err := p.Authenticate(t.Context(), attempt, nil); ReasonOf(err) == "" {
			t.Errorf("%+v: %v", attempt, err)
		}
	}
}

func TestBackendGetsWhatWasTypedAndItsAnswerIsTidied(t *testing.T) {
	result, err := pipelineOf(backendFunc(func(got Attempt) (Properties, error) {
		if got.Username != alice.Username || got.Password != alice.Password {
			t.Errorf("the backend got %+v", got)
		}
		return Properties{FullName: "Alice\r\nExample\xff", Roles: []string{"b", "", "a", "b"}}, nil
	})).Authenticate(t.Context(), alice, nil)
	want := Properties{ID: "alice", Username: "alice", FullName: "Alice Example", Roles: []string{"a", "b"}}
	if err != nil || !reflect.DeepEqual(result.Properties, want) {
		t.Errorf("got %+v, %v", result.Properties, err)
	}
}

func TestMisbehavingBackendMeansCouldNotCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for name, backend := range map[string]Backend{
			"hangs":     backendFunc(func(Attempt) (Properties, error) { <-t.Context().Done(); return Properties{}, nil }),
			"panics":    backendFunc(func(Attempt) (Properties, error) { panic("no") }),
			"exits":     backendFunc(func(Attempt) (Properties, error) { runtime.Goexit(); return Properties{}, nil }),
			"bad name":  answering(Properties{Username: "a\r\nb"}, nil),
			"bad id":    answering(Properties{ID: "\xff"}, nil),
			"long role": answering(Properties{Roles: []string{strings.Repeat("x", 2000)}}, nil),
			"too many":  answering(Properties{Roles: make([]string, 10_001)}, nil),
		} {
			if _, err := pipelineOf(backend).Authenticate(t.Context(), alice, nil); err == nil || ReasonOf(err) != "" {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func TestGuardCannotAcceptOnItsOwn(t *testing.T) {
	p := pipelineOf(answering(Properties{}, &Refusal{Reason: InvalidPassword}))
	if _, err := p.Authenticate(t.Context(), alice, func(try Try) error { _ = try.Run(); return nil }); err == nil {
		t.Error("a wrong password was accepted")
	}
}

func TestOfThePropertiesThatDescribeAUserOnlyTheEmailMustBeUTF8(t *testing.T) {
	logIn := func(user Properties) (notes []Step, _ error) {
		ctx := WithTrace(t.Context(), func(step Step) { notes = append(notes, step) })
		_, err := pipelineOf(backendFunc(func(Attempt) (Properties, error) { return user, nil })).Authenticate(ctx, alice, nil)
		return slices.DeleteFunc(notes, func(step Step) bool { return step.Note == "" }), err
	}
	if notes, err := logIn(Properties{FullName: "M\xfcller", Phone: "+49\xa030"}); err != nil || len(notes) != 2 || notes[0].Name != "full_name" {
		t.Errorf("got %v, with the notes %+v", err, notes)
	}
	if _, err := logIn(Properties{Email: "m\xfcller@example.com"}); err == nil || ReasonOf(err) != "" || !strings.Contains(err.Error(), "email is not UTF-8") {
		t.Errorf("got %v", err)
	}
}
