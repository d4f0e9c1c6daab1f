package remote

import (
	"os"
	"regexp"
	"testing"
)

// Backends in other languages are written against these bytes.
func TestTheDocumentedProofsHold(t *testing.T) {
	page, err := os.ReadFile(repository + "/docs/writing-backends.md")
	if err != nil {
		t.Fatal(err)
	}
	values := map[string]string{}
	for _, m := range regexp.MustCompile(`(?m)^(secret|request|reply)( proof)?  +([^\s=]+)\r?$`).FindAllStringSubmatch(string(page), -1) {
		values[m[1]+m[2]] = m[3]
	}
	key := Key{"main", values["secret"]}
	request := key.signRequest([]byte(values["request"]))
	if reply := key.signReply(request, []byte(values["reply"])); request.proof != values["request proof"] || reply.proof != values["reply proof"] {
		t.Errorf("got %s and %s for %q", request.proof, reply.proof, values)
	}
}
