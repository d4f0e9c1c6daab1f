package gate

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
)

func FuzzAListReadsBackAsItWas(f *testing.F) {
	for _, seed := range []string{"a,b", "a%2Cb", " a ", "  ", "Zoë\r\nX: y", "测试|", "=?utf-8?b?YQ==?=", "\u0085", "\x7f"} {
		f.Add(seed, "plain")
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		if first == "" || second == "" || !utf8.ValidString(first) || !utf8.ValidString(second) {
			return // the pipeline lets no such role through
		}
		items := []string{first, second}
		for encoding := range encoders {
			if value := join(items, "|", encoding); !httpguts.ValidHeaderFieldValue(value) {
				t.Errorf("in %s, %q is no header value", encoding, value)
			}
		}
		for _, encoding := range []Encoding{"utf8", "percent"} {
			var got []string
			for item := range strings.SplitSeq(join(items, ",", encoding), ",") {
				item, _ = url.PathUnescape(strings.Trim(item, " \t"))
				got = append(got, item)
			}
			if !slices.Equal(got, items) {
				t.Errorf("in %s, %q reads back as %q", encoding, items, got)
			}
		}
	})
}

func FuzzNoSpellingOfAnIdentityHeaderSurvives(f *testing.F) {
	for _, seed := range []string{"Remote-User", "remote_user", "REMOTE.GROUPS", "X-Webauth~User", "Remote-Users", "keep-alive, Remote-Name"} {
		f.Add(seed)
	}
	variable := strings.NewReplacer("-", "_", ".", "_", "~", "_")
	f.Fuzz(func(t *testing.T, name string) {
		r := &http.Request{Header: http.Header{name: {"forged"}, "Connection": {name}}}
		StripIdentity(r, "X-Webauth-User")
		left := strings.Split(r.Header.Get("Connection"), ",")
		for name := range r.Header {
			left = append(left, name)
		}
		for _, name := range left {
			cgi := strings.ToUpper(variable.Replace(strings.Trim(name, " \t")))
			if httpguts.ValidHeaderFieldName(name) && slices.Contains([]string{"REMOTE_USER", "REMOTE_GROUPS", "REMOTE_NAME", "X_WEBAUTH_USER"}, cgi) {
				t.Errorf("%q is left in %v", name, r.Header)
			}
		}
	})
}
