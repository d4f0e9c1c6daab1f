package testenv

import (
	"os"
	"testing"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestOpenLDAPKeepsItsDataAcrossARestart(t *testing.T) {
	server := StartOpenLDAP(t)
	server.AddUser(t, User{Name: "carol", Groups: []string{"staff"}})
	server.Rename(t, "carol", "caroline")

	server.Stop()
	if server.answers() == nil {
		t.Fatal("the server answers after Stop")
	}
	server.Restart(t)
	for name, want := range map[string]bool{
		"alice": true, "caroline": true, "carol": false, "disabled": false, "expired": false, "locked": false,
	} {
		conn, err := server.connect(server.UserDN(name), Password)
		if err == nil {
			conn.Close()
		}
		if (err == nil) != want {
			t.Errorf("binding as %s: %v, want success to be %v", name, err, want)
		}
	}
}
