package wizard

import (
	"strings"
	"testing"
)

func TestAnswersAreTakenAsPeopleTypeThem(t *testing.T) {
	for _, c := range []struct {
		question    question
		typed, want string // want is empty for an answer that is refused
	}{
		{directoryQuestion, "dc1.corp.test, LDAPS://dc2.corp.test/", "ldaps://dc1.corp.test ldaps://dc2.corp.test"},
		{directoryQuestion, "dc1.corp.test:389", "ldap://dc1.corp.test:389"},
		{directoryQuestion, "https://dc1.corp.test", ""},
		{directoryQuestion, "ldaps://dc1.corp.test/dc=corp", ""},
		{directoryQuestion, "ldaps://user:hunter2@dc1.corp.test/x", ""},
		{directoryQuestion, ",", ""},
		{siteQuestion, "Wiki.Example.com/", "https://wiki.example.com"},
		{siteQuestion, "http://localhost:8080", "http://localhost:8080"},
		{siteQuestion, "wiki.example.com/path", ""},
		{upstreamQuestion, ":3000", "localhost:3000"},
		{upstreamQuestion, "https://10.0.0.5/", "https://10.0.0.5"},
		{upstreamQuestion, "/app:80", ""},
		{upstreamQuestion, "http://app/path", ""},
		{baseQuestion, "example.com", ""},
		{bindDNQuestion, "{env.HOME}", ""},
		{bindDNQuestion, "cn=a\nimport /etc/passwd", ""},
		{bindDNQuestion, "cn=a` `b", ""},
	} {
		var answers Answers
		err := c.question.accept(&answers, c.typed)
		if got := c.question.get(&answers); got != c.want || (err == nil) != (c.want != "") || err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %q and %v, want %q", c.typed, got, err, c.want)
		}
	}
}

func TestPlainURLOfAnotherMachineIsEncryptedUnasked(t *testing.T) {
	answers := Answers{Directory: []string{"ldap://dc1.corp.test"}}
	if file := string(answers.caddyfile(nil)); !strings.Contains(file, "start_tls") {
		t.Errorf("got:\n%s", file)
	}
}
