package delegate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// directory is a backend with every ability but Find.
type directory struct{ Backend }

func (directory) LookUp(_ context.Context, id string) (Properties, error) {
	return Properties{ID: id, Username: "alice"}, nil
}

func (directory) Roles(context.Context, Properties) ([]string, error) { return []string{"staff"}, nil }

// everyStep returns a pipeline with all hooks, whose step 2 and backend answer as given.
func everyStep(second, fourth error) *Pipeline {
	p := pipelineOf(directory{answering(Properties{}, fourth)})
	p.Domains = []Domain{{Sources: []string{"a"}, RoleSource: "a"}}
	pass := func(context.Context, Attempt, Properties) (Properties, error) { return Properties{}, ErrPass }
	p.Hooks = []Hooks{{
		Name:           "hooks",
		GetCredentials: func(context.Context, *http.Request, Attempt) (Credentials, error) { return Credentials{}, ErrPass },
		Authenticate:   func(context.Context, Attempt) (Properties, error) { return Properties{}, second },
		BeforeBackend:  func(context.Context, Attempt) (string, string, error) { return "", "", nil },
		AfterBackend:   pass, AfterProperties: pass,
		SendToken:     func(_ context.Context, _ Attempt, _ Properties, token Token) (Token, error) { return token, nil },
		AfterIdentity: func(context.Context, Attempt, Principal) error { return nil },
	}}
	return p
}

// stepsOf returns the numbers of the steps that a call runs.
func stepsOf(t *testing.T, run func(context.Context)) string {
	var numbers []string
	run(WithTrace(t.Context(), func(step Step) { numbers = append(numbers, fmt.Sprint(step.Number)) }))
	return strings.Join(numbers, " ")
}

func TestStepsRunInOrderAndStopAtARefusal(t *testing.T) {
	for name, c := range map[string]struct {
		second, fourth error
		want           string
	}{
		"accepted":         {ErrPass, nil, "1 2 3 4 5 6 7 8 10"},
		"settled by hook":  {nil, nil, "1 2 7 8 10"},
		"handed over":      {Use("a"), nil, "1 2 4 5 6 7 8 10"},
		"refused by hook":  {&Refusal{Reason: UnknownUser}, nil, "1 2"},
		"wrong password":   {ErrPass, &Refusal{Reason: InvalidPassword}, "1 2 3 4"},
		"expired password": {ErrPass, &Refusal{Reason: PasswordChangeRequired}, "1 2 3 4 5 6 7"},
		"backend passes":   {Use("a"), ErrPass, "1 2 4"},
	} {
		p := everyStep(c.second, c.fourth)
		got := stepsOf(t, func(ctx context.Context) {
			attempt, _ := p.Credentials(ctx, httptest.NewRequest(http.MethodGet, "/", nil), alice)
			if result, err := p.Authenticate(ctx, attempt, nil); err == nil {
				_, err = p.SendToken(ctx, attempt, result.Properties, Token{})
				if err = errors.Join(err, p.AfterIdentity(ctx, attempt, Seal("1", result))); err != nil {
					t.Error(err)
				}
			}
		})
		if got != c.want {
			t.Errorf("%s: the steps were %s, want %s", name, got, c.want)
		}
	}
}

func TestRecheckRunsStepsFourToSevenOrNone(t *testing.T) {
	p := everyStep(ErrPass, nil)
	for source, want := range map[string]string{"a": "4 5 6 7", "hooks": "", "gone": ""} {
		var err error
		got := stepsOf(t, func(ctx context.Context) {
			_, err = p.Recheck(ctx, Attempt{}, Result{Source: source, Properties: Properties{ID: "1"}})
		})
		if got != want || errors.Is(err, ErrUnsupported) != (source == "hooks") || (ReasonOf(err) == UnknownUser) != (source == "gone") {
			t.Errorf("%s: the steps were %q, with %v", source, got, err)
		}
	}
}

func TestCheckPasswordTellsWrongFromCouldNotCheck(t *testing.T) {
	for _, c := range []struct {
		verdict      error
		right, fails bool
	}{
		{nil, true, false}, {&Refusal{Reason: PasswordChangeRequired}, true, false},
		{&Refusal{Reason: InvalidPassword}, false, false}, {&Refusal{Reason: UnknownUser}, false, false},
		{&Refusal{Reason: AccountDisabled}, false, true}, {errors.New("down"), false, true},
	} {
		steps := stepsOf(t, func(ctx context.Context) {
			_, right, err := everyStep(ErrPass, c.verdict).CheckPassword(ctx, alice, nil)
			if right != c.right || (err != nil) != c.fails || c.fails && !errors.Is(err, c.verdict) {
				t.Errorf("%v: got %t, %v", c.verdict, right, err)
			}
		})
		if steps != "2 3 4" {
			t.Errorf("%v: the steps were %s", c.verdict, steps)
		}
	}
}

func TestUseHandsOverTheAccountAndItsLimitOnGuesses(t *testing.T) {
	p := pipelineOf(answering(Properties{ID: "ignored"}, Use("c")), answering(Properties{}, nil), answering(Properties{ID: "3"}, nil))
	p.Sources[2].Indirect = true
	var guarded []string
	result, err := p.Authenticate(t.Context(), alice, func(try Try) error { guarded = append(guarded, try.Source); return try.Run() })
	if err != nil || result.Source != "c" || result.ID != "3" || strings.Join(guarded, "") != "ac" {
		t.Errorf("got %+v, %v, with the guard around %q", result, err, guarded)
	}

	for name, p := range map[string]*Pipeline{
		"no such backend": pipelineOf(answering(Properties{}, Use("z")), answering(Properties{}, nil)),
		"a circle":        pipelineOf(answering(Properties{}, Use("b")), answering(Properties{}, Use("a"))),
	} {
		if _, err := p.Authenticate(t.Context(), alice, nil); err == nil || ReasonOf(err) != "" {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := everyStep(Use("a"), nil).Authenticate(t.Context(), Attempt{Username: "alice", Supplied: true}, nil); ReasonOf(err) != InvalidCredentials {
		t.Errorf("with no password: %v", err)
	}
}

func TestAHookTriesAPasswordUnderTheGuardOrNotAtAll(t *testing.T) {
	guess := func(ctx context.Context) error {
		_, err := BackendsOf(ctx).Authenticate(ctx, "a", alice)
		return err
	}
	p := everyStep(ErrPass, nil)
	p.Hooks = []Hooks{{
		GetCredentials: func(ctx context.Context, _ *http.Request, _ Attempt) (Credentials, error) {
			return Credentials{}, guess(ctx)
		},
		AfterProperties: func(ctx context.Context, _ Attempt, user Properties) (Properties, error) { return user, guess(ctx) },
		SendToken: func(ctx context.Context, _ Attempt, _ Properties, token Token) (Token, error) {
			return token, guess(ctx)
		},
		AfterIdentity:  func(ctx context.Context, _ Attempt, _ Principal) error { return guess(ctx) },
		ChangePassword: func(ctx context.Context, _ Attempt, _ Properties, _ string) error { return guess(ctx) },
	}}
	ctx, guarded := t.Context(), 0
	guard := func(try Try) error { guarded++; return try.Run() }
	user, err := p.Authenticate(ctx, alice, guard)
	if err = errors.Join(err, p.ChangePassword(ctx, alice, user, "a new one", guard)); err != nil || guarded != 3 {
		t.Fatalf("the guard saw %d tries, want 3: %v", guarded, err)
	}

	_, first := p.Credentials(ctx, httptest.NewRequest(http.MethodGet, "/", nil), alice)
	_, recheck := p.Recheck(ctx, alice, user)
	_, eighth := p.SendToken(ctx, alice, user.Properties, Token{})
	for name, err := range map[string]error{"1": first, "8": eighth, "10": p.AfterIdentity(ctx, alice, Seal("1", user)), "re-check": recheck} {
		if err == nil || ReasonOf(err) != "" || !strings.Contains(err.Error(), "no limit on guessing") {
			t.Errorf("step %s: %v", name, err)
		}
	}
}

func TestPrincipalSharesNoMemory(t *testing.T) {
	user := func() Result {
		return Result{Properties: Properties{
			Roles: []string{"Staff"}, Groups: []string{"cn=staff"}, UnknownRoles: []string{"guests"}, Withheld: []string{"temps"},
			Attributes: map[string][]string{"desk": {"7"}}, OtherPhones: []string{"555"},
		}}
	}
	given := user()
	sealed := Seal("1", given)
	for _, p := range []Properties{given.Properties, sealed.Properties(), sealed.Result().Properties} {
		p.Roles[0], p.Groups[0], p.UnknownRoles[0], p.Attributes["desk"][0], p.Attributes["new"] = "admins", "cn=admins", "", "8", nil
		p.Withheld[0], p.OtherPhones[0] = "", ""
	}
	if !reflect.DeepEqual(sealed.Result(), user()) || sealed.HasRole("admins") || !sealed.HasRole("STAFF") {
		t.Errorf("the principal is now %+v", sealed.Result())
	}

	// A field that is added later must be copied too.
	for field := range reflect.TypeFor[Properties]().Fields() {
		if field.Type.Kind() != reflect.String && !slices.Contains([]string{"Roles", "Groups", "UnknownRoles", "Withheld", "Attributes", "OtherPhones", "PasswordChanged"}, field.Name) {
			t.Errorf("%s may be shared, and is not tested", field.Name)
		}
	}
}
