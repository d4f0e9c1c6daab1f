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
	"regexp"
	"slices"
	"strings"
	"unicode"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"github.com/gatehouse-auth/gatehouse/internal/base/secret"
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

// Withheld is what [Script.Scrub] returns for a text that it cannot show in part.
const Withheld = "(all of the text is [hidden], because it may hold a password)"

// ScrubDetail is [Scrub] for the detail of a refusal, which a reader can guess from other
// refusals. For a password that may be a word it keeps only a text that is written out in the
// script, so that the result never shows whether the text held the password.
func ScrubDetail(thread *starlark.Thread, text string) string {
	r := runOf(thread)
	if text != "" && !slices.Contains(r.script.phrases, text) && slices.ContainsFunc(slices.Concat(hiddenIn(r.ctx), r.hidden), secret.MayBeAWord) {
		return Withheld
	}
	return r.scrub(text)
}

func (r *run) scrub(text string) string {
	text = text[:min(len(text), maxValueBytes)]
	named, typed := slices.Collect(maps.Values(r.script.options.Secrets)), slices.Concat(hiddenIn(r.ctx), r.hidden)
	typed = slices.DeleteFunc(typed, func(secret string) bool { return secret == "" })

	replacements := map[string]string{}
	for _, secret := range slices.Concat(named, typed) {
		for _, form := range spellings(secret) {
			replacements[form] = "[hidden]"
		}
	}
	delete(replacements, "")
	// The script's own phrases are the same whatever the password is, so they give nothing away.
	unwritten := text
	for _, phrase := range r.script.phrases {
		holds := func(secret string) bool { return strings.Contains(phrase, secret) }
		if replacements[phrase] == "" && slices.ContainsFunc(typed, holds) && !slices.ContainsFunc(named, holds) {
			replacements[phrase], unwritten = phrase, strings.ReplaceAll(unwritten, phrase, "\x00")
		}
	}
	if slices.ContainsFunc(typed, func(password string) bool {
		return secret.MayBeAWord(password) && strings.Contains(unwritten, password)
	}) {
		return Withheld
	}

	// The longest first, or one secret inside another would leave the rest showing.
	var pairs []string
	for _, form := range slices.SortedFunc(maps.Keys(replacements), longestFirst) {
		pairs = append(pairs, form, replacements[form])
	}
	text = strings.NewReplacer(pairs...).Replace(text)
	if len(text) > maxLineBytes {
		text = text[:maxLineBytes] + "..."
	}
	return strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, ""), unicode.IsControl), " ")
}

func longestFirst(a, b string) int { return cmp.Compare(len(b), len(a)) }

// formatField matches the places at which % and format put a value into a text.
var formatField = regexp.MustCompile(`%[a-z]|\{\w*\}`)

// phrasesOf returns the text of a file's string literals, the longest first.
func phrasesOf(file *syntax.File) (phrases []string) {
	walk(file, func(node syntax.Node) {
		if literal, ok := node.(*syntax.Literal); ok && literal.Token == syntax.STRING {
			phrases = append(phrases, formatField.Split(literal.Value.(string), -1)...)
		}
	})
	slices.SortFunc(phrases, longestFirst)
	return phrases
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
