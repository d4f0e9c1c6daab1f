// Package visitor plays a person with a browser, over plain HTTP calls: it keeps
// cookies, follows redirects and fills in forms. Tests that need a page to be drawn
// use Chromium instead. Start at [New].
package visitor

import (
	"errors"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"testing"
)

// Browser is one browser, with any number of tabs.
type Browser struct {
	t      testing.TB
	client *http.Client

	// Header goes with every request.
	Header http.Header

	// StopAt, if set, keeps the browser from following a redirect to a URL that
	// holds one of these words.
	StopAt string
}

// New returns a browser with no cookies.
func New(t testing.TB, transport http.RoundTripper) *Browser {
	jar, err := cookiejar.New(nil)
	if err != nil {
		t.Fatal(err)
	}
	b := &Browser{t: t, Header: http.Header{}}
	b.client = &http.Client{Transport: transport, Jar: jar, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) > 15 {
			return errors.New("redirect loop")
		}
		target, _, _ := strings.Cut(next.URL.String(), "?")
		if slices.ContainsFunc(strings.Fields(b.StopAt), func(word string) bool { return strings.Contains(target, word) }) {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	return b
}

// Open loads a page.
func (b *Browser) Open(address string) *Page {
	b.t.Helper()
	return b.Send(http.MethodGet, address, nil, "Sec-Fetch-Mode", "navigate", "Accept", "text/html")
}

// Fetch makes a request as a script would.
func (b *Browser) Fetch(address string) *Page {
	b.t.Helper()
	return b.Send(http.MethodGet, address, nil, "Sec-Fetch-Mode", "cors")
}

// Post sends a form, given as names and values, from a page of the same origin.
func (b *Browser) Post(address string, fields ...string) *Page {
	b.t.Helper()
	return b.Send(http.MethodPost, address, Form(fields...), "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Site", "same-origin")
}

// Form returns a form of names and values.
func Form(fields ...string) url.Values {
	form := url.Values{}
	for i := 0; i < len(fields); i += 2 {
		form.Add(fields[i], fields[i+1])
	}
	return form
}

// Send makes any request. The form may be nil; headers are names and values. A
// failure is reported and yields an empty page, so any goroutine may call it.
func (b *Browser) Send(method, address string, form url.Values, headers ...string) *Page {
	b.t.Helper()
	page, err := b.send(method, address, form, headers)
	if err != nil {
		b.t.Errorf("%s %s: %v", method, address, err)
		return &Page{browser: b, URL: &url.URL{}}
	}
	return page
}

func (b *Browser) send(method, address string, form url.Values, headers []string) (*Page, error) {
	request, err := http.NewRequestWithContext(b.t.Context(), method, address, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	request.Header = b.Header.Clone()
	if form != nil {
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header[headers[i]] = append(request.Header[headers[i]], headers[i+1])
	}
	response, err := b.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return &Page{browser: b, Status: response.StatusCode, URL: response.Request.URL, Header: response.Header, Body: string(body)}, err
}

// Cookies returns the cookies that the browser would send to an address.
func (b *Browser) Cookies(address string) []*http.Cookie {
	return b.client.Jar.Cookies(b.parse(address))
}

// SetCookies gives the browser cookies for a whole origin.
func (b *Browser) SetCookies(address string, cookies ...*http.Cookie) {
	for _, cookie := range cookies {
		b.client.Jar.SetCookies(b.parse(address), []*http.Cookie{{Name: cookie.Name, Value: cookie.Value, Path: "/"}})
	}
}

// Clone returns another browser that has a copy of this one's cookies for the addresses.
func (b *Browser) Clone(addresses ...string) *Browser {
	clone := New(b.t, b.client.Transport)
	for _, address := range addresses {
		clone.SetCookies(address, b.Cookies(address)...)
	}
	return clone
}

func (b *Browser) parse(address string) *url.URL {
	u, err := url.Parse(address)
	if err != nil {
		b.t.Fatal(err)
	}
	return u
}
