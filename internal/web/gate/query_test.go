package gate

import (
	"net/http"
	"slices"
	"strconv"
	"testing"
)

func TestQueriesIncludeWhatServersMakeOfOne(t *testing.T) {
	for given, want := range map[string]string{
		"do=delete&x=%zz": "do=delete&x=%25zz", "x=1;do=delete": "x=1&do=delete", "do=delete&x=;": "do=delete&x=%3B",
		"do=%64elete%20it": "do=delete%20it", "do=delete#x": "do=delete", "do=delete&do=view": "do=delete", "do=view&DO=delete": "DO=delete", "x=%": "x=%25", "#&do=view": "",
	} {
		if got := Queries(given); got[0] != given || !slices.Contains(got, want) {
			t.Errorf("%s reads as %q, want %s too", given, got, want)
		}
	}
	if got := Queries("a=1&b=x%20y"); len(got) != 1 {
		t.Errorf("an ordinary query reads as %q", got)
	}
}

func TestARequestCannotClaimEndlessMethods(t *testing.T) {
	header := http.Header{}
	for i := range maxReadings {
		header.Add("X-Method-Override", "M"+strconv.Itoa(i))
	}
	if got, ok := Methods(http.MethodPost, header, ""); ok {
		t.Errorf("got %q", got)
	}
}
