package adminapi

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestARequestIsReadAsShellsWriteItOrTheCauseIsNamed(t *testing.T) {
	for body, want := range map[string]string{
		"\ufeff{\"username\": \"müller\"}\r\n": "müller",
		"{\"username\": \"m\xfcller\"}":        "is not UTF-8",
		`{"username": 17}`:                     "the field username has a number where a string belongs",
		`{"user": "a"}`:                        `it has the unknown field "user"`,
		``:                                     "it is empty",
	} {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.Header.Set("Content-Type", "application/json")
		if got, err := receiveJSON[PasswordRequest](httptest.NewRecorder(), r); !strings.Contains(fmt.Sprint(got.Username, err), want) {
			t.Errorf("%q: got %+v, %v; want %q", body, got, err, want)
		}
	}
}
