package engine

import (
	"fmt"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv/visitor"
)

func TestAnAdministratorEndsEveryonesSessions(t *testing.T) {
	r := newRig(t, withConsole, withTOTP)
	r.staff()
	app, alice := r.enrolled("alice")
	halfway := r.browser().Open(wiki).LogIn("alice", rightPassword)
	boss := r.operator("boss")
	// So many accounts come first that theirs are not in the first batch.
	r.execute(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
		INSERT INTO accounts (id, backend, backend_id, result, checked_at) SELECT '0' || i, 'other', '' || i, '{}', 0 FROM n`, 600))
	r.wait(time.Second)

	boss.get("/sessions").Follow("End everyone's sessions").Submit().Expect(200, "Log in")
	r.expectAudit("sessions_ended  everyone's")
	if n := r.count("sessions") + r.count("accounts WHERE revoked_at = 0"); n != 0 {
		t.Errorf("%d sessions or accounts were left out", n)
	}
	halfway.Submit("code", app.code())
	for _, b := range []*visitor.Browser{alice, boss.Browser} {
		b.Fetch(wiki).Expect(401)
	}
	r.wait(time.Second)
	alice.Open(wiki).LogIn("alice", rightPassword).Submit("code", app.code()).Expect(200, "user=alice;")
}
