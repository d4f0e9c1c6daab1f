package engine

import (
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/web/gate"
)

func TestAnEncodedSlashLeadsIntoNoPublicFolder(t *testing.T) {
	r := newRig(t)
	static, err := gate.ParsePattern("/static/*")
	r.must(err)
	r.rules["/"] = &gate.Rule{Public: []gate.Pattern{static}}
	for path, status := range map[string]int{"/static%2Fx": 401, "/static%2fx/edit": 401, "/static/a%2Fb": 200, "/st%61tic/x": 200} {
		r.browser().Fetch(wiki + path).Expect(status)
	}
}
