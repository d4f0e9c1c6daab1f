package sandbox

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

const maxLineBytes = 1024

type hiddenKey struct{}

// Hide returns a context whose calls keep these values, such as a password, out
// of errors and the log, as they do the named secrets.
func Hide(ctx context.Context, secrets ...string) context.Context {
	return context.WithValue(ctx, hiddenKey{}, slices.Concat(hiddenIn(ctx), secrets))
}

// HideFrom is [Hide] for a secret that a built-in meets while a call runs.
func HideFrom(thread *starlark.Thread, secret string) {
	r := runOf(thread)
	r.hidden = append(r.hidden, secret)
}

func hiddenIn(ctx context.Context) []string {
	secrets, _ := ctx.Value(hiddenKey{}).([]string)
	return secrets
}

// Scrub makes a script's text fit for a log: one line of at most 1 KiB, without
// the named secrets or those hidden in ctx.
func (s *Script) Scrub(ctx context.Context, text string) string {
	return (&run{ctx: ctx, script: s}).scrub(text)
}

// Scrub is [Script.Scrub] for a built-in.
func Scrub(thread *starlark.Thread, text string) string { return runOf(thread).scrub(text) }

func (r *run) scrub(text string) string {
	var forms []string
	for _, secret := range slices.Concat(slices.Collect(maps.Values(r.script.options.Secrets)), hiddenIn(r.ctx), r.hidden) {
		if secret != "" {
			forms = append(forms, spellings(secret)...)
		}
	}
	// The longest first, or one secret inside another would leave the rest showing.
	slices.SortFunc(forms, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	var pairs []string
	for _, form := range forms {
		pairs = append(pairs, form, "[hidden]")
	}
	text = strings.NewReplacer(pairs...).Replace(text[:min(len(text), maxValueBytes)])
	if len(text) > maxLineBytes {
		text = text[:maxLineBytes] + "..."
	}
	return strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, ""), unicode.IsControl), " ")
}

// spellings are the forms that the built-ins give a text.
func spellings(secret string) []string {
	unquoted := func(quoted string) string { return quoted[1 : len(quoted)-1] }
	asJSON, _ := json.Marshal(secret) // cannot fail for a string
	data := []byte(secret)
	return []string{
		secret, unquoted(syntax.Quote(secret, false)), unquoted(string(asJSON)), url.QueryEscape(secret), escapeURL(secret),
		base64.RawStdEncoding.EncodeToString(data), base64.RawURLEncoding.EncodeToString(data), hex.EncodeToString(data),
	}
}

func (s *Script) secret(name string) (string, error) {
	value := s.options.Secrets[name]
	if value == "" {
		// An empty one would match an empty password or header.
		return "", fmt.Errorf("no secret is named %q; add it to the script's options with the option secret", name)
	}
	return value, nil
}

func readSecret(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var name string
	if err := starlark.UnpackArgs("", args, kwargs, "name", &name); err != nil {
		return nil, err
	}
	value, err := runOf(thread).script.secret(name)
	return starlark.String(value), err
}
