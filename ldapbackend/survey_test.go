package ldapbackend

import (
	"crypto/tls"
	"net"
	"strings"
	"testing"
)

// The usual faults are tested through `gatehouse auth init`, against real servers.
func TestASurveyDoesNotBlameThePortForAServerThatAnswers(t *testing.T) {
	old := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{serverCertificate(t)}, MaxVersion: tls.VersionTLS12})
	old.TLSMinVersion = tls.VersionTLS13
	negative := serverCertificate(t)
	// The serial number follows the version, and its own tag and length.
	der := negative.Certificate[0]
	der[strings.Index(string(der), "\xa0\x03\x02\x01\x02")+7] = 0x80
	noStartTLS := serve(t, func(client net.Conn) {
		_, _ = client.Read(make([]byte, len(startTLSRequest)))
		_, _ = client.Write([]byte("\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x02\x04\x00\x04\x00"))
	})
	for fix, config := range map[string]Config{
		"tls_min_version":       old,
		"x509negativeserial":    serveTLS(t, &tls.Config{Certificates: []tls.Certificate{negative}}),
		"give it a certificate": {URLs: []string{"ldap://" + noStartTLS}, StartTLS: true, AnonymousSearch: true},
	} {
		survey := open(t, config).Survey(t.Context(), "")
		if wantError(t, survey.Server.Err, fix); survey.Fault != OtherFault {
			t.Errorf("%s: got the fault %d", fix, survey.Fault)
		}
	}
}
