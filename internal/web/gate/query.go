package gate

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Frameworks let a request name another method than its own in these.
var overrideHeaders = [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

const overrideParameter = "_method"

// Methods returns the methods that an application might take a request to have,
// its own first. It returns false if there are too many to try.
func Methods(method string, header http.Header, query string) ([]string, bool) {
	claims := []string{method}
	for _, name := range overrideHeaders {
		claims = append(claims, header[name]...)
	}
	// PHP reads a dot in a parameter's name as an underscore.
	if strings.Contains(query, "method") || strings.Contains(query, "%") {
		for _, reading := range Queries(query) {
			values, _ := url.ParseQuery(reading) // a later reading is well formed
			claims = slices.Concat(claims, values[overrideParameter], values[".method"])
		}
	}
	methods := []string{method}
	for _, claim := range claims {
		for name := range strings.FieldsFuncSeq(claim, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' }) {
			methods = appendNew(methods, strings.ToUpper(name))
			if len(methods) > maxReadings {
				return nil, false
			}
		}
	}
	return methods, true
}

// Queries returns the ways in which an application might read a raw query, the
// query itself first. Go refuses one with a semicolon or a stray percent sign, which
// others read on; and of a repeated parameter some take the first, some the last.
func Queries(raw string) []string {
	queries := []string{raw}
	if !strings.ContainsAny(raw, "&;%#") {
		return queries
	}
	beforeFragment, _, _ := strings.Cut(raw, "#")
	for _, query := range appendNew([]string{raw}, beforeFragment) {
		query = mendEscapes(query)
		for _, query := range appendNew([]string{strings.ReplaceAll(query, ";", "%3B")}, strings.ReplaceAll(query, ";", "&")) {
			queries = appendNew(queries, query)
			for _, single := range withoutRepeats(query) {
				queries = appendNew(queries, single)
			}
		}
	}
	return queries
}

// mendEscapes decodes what need not be encoded (RFC 3986, section 2.3), and encodes a
// percent sign that begins no escape.
func mendEscapes(query string) string {
	if !strings.Contains(query, "%") {
		return query
	}
	var mended strings.Builder
	for i := 0; i < len(query); i++ {
		if query[i] != '%' {
			mended.WriteByte(query[i])
			continue
		}
		switch decoded, err := url.PathUnescape(query[i:min(i+3, len(query))]); {
		case err != nil:
			mended.WriteString("%25")
		case url.QueryEscape(decoded) == decoded:
			mended.WriteString(decoded)
			i += 2
		default:
			mended.WriteByte('%')
		}
	}
	return mended.String()
}

// withoutRepeats returns a query with only the first of each parameter, and with only
// the last, or nothing if none is repeated.
func withoutRepeats(query string) []string {
	var first, last []string
	places := map[string]int{}
	for pair := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(pair, "=")
		name = strings.ToLower(name) // as ASP.NET compares them
		if place, repeated := places[name]; repeated {
			last[place] = pair
			continue
		}
		places[name] = len(first)
		first, last = append(first, pair), append(last, pair)
	}
	if len(first) > strings.Count(query, "&") {
		return nil
	}
	return []string{strings.Join(first, "&"), strings.Join(last, "&")}
}

func appendNew(readings []string, reading string) []string {
	if slices.Contains(readings, reading) {
		return readings
	}
	return append(readings, reading)
}
