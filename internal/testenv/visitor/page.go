package visitor

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

// Page is a response, after any redirects.
type Page struct {
	Status int
	URL    *url.URL
	Header http.Header
	Body   string

	browser *Browser
}

// Title returns the page's main heading.
func (p *Page) Title() string { return strings.Join(p.Texts("h1"), " ") }

// Expect stops the test unless the page has that status and holds each text.
func (p *Page) Expect(status int, texts ...string) *Page {
	p.browser.t.Helper()
	body := html.UnescapeString(p.Body)
	if p.Status != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(body, text) }) {
		p.browser.t.Fatalf("%s: got status %d, want %d with %q\n%s%s", p.URL, p.Status, status, texts, p.Header.Get("Location"), p.Body)
	}
	return p
}

// Submit fills in, by names and values, the first form that has those fields, and
// sends it with its hidden fields.
func (p *Page) Submit(fields ...string) *Page {
	p.browser.t.Helper()
	for _, form := range find(p.document(), "form") {
		var names, hidden []string
		for _, control := range find(form, "input", "button", "select") {
			names = append(names, attribute(control, "name"))
			if attribute(control, "type") == "hidden" {
				hidden = append(hidden, attribute(control, "name"), attribute(control, "value"))
			}
		}
		fits := true
		for name := range Form(fields...) {
			fits = fits && slices.Contains(names, name)
		}
		if action, err := p.URL.Parse(attribute(form, "action")); fits && err == nil {
			return p.browser.Post(action.String(), append(hidden, fields...)...)
		}
	}
	p.browser.t.Fatalf("%s (status %d) has no form for %q:\n%s", p.URL, p.Status, fields, p.Body)
	return nil
}

// LogIn submits a name and password.
func (p *Page) LogIn(username, password string) *Page {
	p.browser.t.Helper()
	return p.Submit("username", username, "password", password)
}

// Follow opens the link that has a text.
func (p *Page) Follow(text string) *Page {
	p.browser.t.Helper()
	for _, link := range find(p.document(), "a") {
		if target, err := p.URL.Parse(attribute(link, "href")); err == nil && textOf(link) == text {
			return p.browser.Open(target.String())
		}
	}
	p.browser.t.Fatalf("%s has no link %q:\n%s", p.URL, text, p.Body)
	return nil
}

// Texts returns the text of each element with that tag.
func (p *Page) Texts(tag string) []string {
	var texts []string
	for _, element := range find(p.document(), tag) {
		texts = append(texts, textOf(element))
	}
	return texts
}

// TOTPKey returns the key in an enrolment page's otpauth link.
func (p *Page) TOTPKey() string {
	p.browser.t.Helper()
	for _, link := range find(p.document(), "a") {
		if u, err := url.Parse(attribute(link, "href")); err == nil && u.Scheme == "otpauth" {
			return u.Query().Get("secret")
		}
	}
	p.browser.t.Fatalf("%s (status %d) offers no enrolment:\n%s", p.URL, p.Status, p.Body)
	return ""
}

func (p *Page) document() *html.Node {
	document, _ := html.Parse(strings.NewReader(p.Body)) // fails only if the reader does
	return document
}

func find(within *html.Node, tags ...string) []*html.Node {
	var found []*html.Node
	for node := range within.Descendants() {
		if node.Type == html.ElementNode && slices.Contains(tags, node.Data) {
			found = append(found, node)
		}
	}
	return found
}

func attribute(node *html.Node, name string) string {
	for _, a := range node.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}

func textOf(element *html.Node) string {
	var text strings.Builder
	for node := range element.Descendants() {
		if node.Type == html.TextNode {
			text.WriteString(node.Data)
		}
	}
	return strings.TrimSpace(text.String())
}
