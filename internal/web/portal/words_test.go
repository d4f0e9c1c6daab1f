package portal

import (
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// This reads every branch, including those that the engine's tour does not take.
func TestTemplatesHoldNoWordsOfTheirOwn(t *testing.T) {
	var (
		notText       = regexp.MustCompile(`(?s)\{\{(- )?define "(width|invalid)"\}\}.*?\{\{end\}\}|\{\{.*?\}\}|&\w+;`)
		tag           = regexp.MustCompile(`<[^>]*>`)
		readAttribute = regexp.MustCompile(`\b(?:alt|title|placeholder|aria-label)="([^"]*)"`)
	)
	for name := range pageTypes {
		for _, file := range []string{name, layoutFile} {
			content, err := fs.ReadFile(files, "templates/"+file)
			if err != nil {
				t.Fatal(err)
			}
			markup := notText.ReplaceAllString(string(content), "")
			texts := tag.Split(markup, -1)
			for _, match := range readAttribute.FindAllStringSubmatch(markup, -1) {
				texts = append(texts, match[1])
			}
			for _, text := range texts {
				if strings.ContainsFunc(text, unicode.IsLetter) {
					t.Fatalf("%s holds %q, which belongs in the catalogue", file, text)
				}
			}
		}
	}
}

func TestScriptHoldsNoWordsOfItsOwnAndUsesAllThatItIsGiven(t *testing.T) {
	script := regexp.MustCompile(`(?m)^\s*//.*`).ReplaceAllString(string(assets["script"].content), "")
	var literals []string
	for _, match := range regexp.MustCompile(`"([^"]*)"`).FindAllStringSubmatch(script, -1) {
		literals = append(literals, match[1])
		if regexp.MustCompile(`^[A-Z][a-z]*\b`).MatchString(match[1]) {
			t.Errorf("the script holds %q, which belongs in the catalogue", match[1])
		}
	}
	for key := range scriptWords(new(messages.Localizer)) {
		if !slices.Contains(literals, key) {
			t.Errorf("the script does not use %s", key)
		}
	}
}

func TestReplacementCanUseAMessageWithMarkedUpData(t *testing.T) {
	p := branded(t, Branding{Templates: directoryOf(t, "password.html",
		`{{define "title"}}{{t "login.title"}}{{end}}{{define "body"}}{{t "common.logged_in_as" "Username" (strong (bdi .Username))}}{{end}}`)})
	drawn(t, p, passwordStep, form{Username: "<b>"}, "<h1>Log in</h1>", "You are logged in as <strong><bdi>&lt;b&gt;</bdi></strong>.")
}

func TestClientsNameAndLinksAreEscapedInsideAMessage(t *testing.T) {
	client := new(clientBanner)
	client.Name, client.HomePage, client.Logo = "<i>", "javascript:alert(1)", `https://cdn.example/"a`
	drawn(t, branded(t, Branding{}), passwordStep, form{Client: client},
		`to continue to <img src="https://cdn.example/%22a" alt="" height="20"> <strong><a href="#ZgotmplZ" rel="noreferrer">&lt;i&gt;</a></strong>`)
}
