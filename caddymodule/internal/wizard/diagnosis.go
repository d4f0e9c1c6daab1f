package wizard

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
	"github.com/gatehouse-auth/gatehouse/ldapbackend"
)

// problem is why a directory did not work.
type problem struct {
	title, cause, fix string

	// flags is added to the fix when there is no terminal, and names the flag to use.
	flags string

	// remedy, if set, asks for the answers that may solve the problem.
	remedy func() error
}

func (w *Wizard) diagnose(survey ldapbackend.Survey) problem {
	server := survey.Server
	asking := func(questions ...question) func() error {
		return func() (err error) {
			for i := 0; i < len(questions) && err == nil; i++ {
				err = w.askAgain(questions[i])
			}
			return err
		}
	}
	// The backend's own advice follows a semicolon, and names the Caddyfile's options.
	cause, advice, _ := strings.Cut(textfile.Printable(server.Err.Error()), "; ")
	cause = strings.TrimPrefix(cause, "cannot be used: ")
	p := problem{title: server.URL + " cannot be used.", cause: cause + "."}
	switch survey.Fault {
	case ldapbackend.UnknownHost:
		p.cause, p.fix = "This machine cannot find that host's address.", "Check the spelling of the name, and this machine's DNS."
		p.remedy = asking(directoryQuestion)
	case ldapbackend.WrongPort:
		p.cause = fmt.Sprintf("What listens at that port does not speak %s, or hung up (%s).", protocolOf(server.URL), cause)
		if failure, ok := errors.AsType[*net.OpError](server.Err); ok && failure.Op == "dial" {
			p.cause = fmt.Sprintf("Nothing answers at that port (%v).", failure.Err)
		}
		p.fix = "Check the port and any firewall. ldaps:// is usually at 636, and needs the server to have a certificate; ldap:// is usually at 389."
		p.remedy = asking(directoryQuestion)
	case ldapbackend.UnknownAuthority:
		p.cause = fmt.Sprintf("Its certificate is signed by %s, an authority that is not trusted here.", textfile.Printable(server.Certificates[0].Issuer.String()))
		p.fix = "Get that authority's certificate as a PEM or .cer file; on a Windows CA, `certutil -ca.cert ca.cer` writes it."
		p.flags, p.remedy = " Give it with --ca-file.", asking(caQuestion)
	case ldapbackend.WrongCertificateName:
		names := namesIn(server.Certificates[0])
		if names == "" {
			p.cause, p.fix = "Its certificate has no subject alternative name.", "Reissue the certificate with the server's name as one."
			break
		}
		p.cause, p.fix = "Its certificate is for "+names+", which is another name.", "Use a name from the certificate in the URL."
		p.flags = " If that does not lead to the server, give it with --tls-server-name."
		p.remedy = func() error { return w.askForName(server.URL) }
	case ldapbackend.EncryptionRequired:
		p.cause, p.fix = "The server takes no password without TLS.", "Use ldaps://, or StartTLS on this port."
		p.flags, p.remedy = " For that, add --start-tls.", w.askForEncryption
	case ldapbackend.ServiceAccountRefused:
		p.cause = strings.ToUpper(cause[:1]) + p.cause[1:]
		p.fix = "Check the password, and that the account is enabled. Write it as name@domain for Active Directory, and as its full DN for other directories."
		if w.PasswordFile == "" {
			p.remedy = w.askForAccount
		}
	case ldapbackend.WrongBase:
		p.cause = fmt.Sprintf("There are no users under %s, or the service account may not see them.", w.BaseDN)
		if w.BaseDN == "" {
			p.cause = "The service account sees no users in the server's default tree, or there is no default."
		}
		p.fix = "Name the part of the directory that holds the users. The server's trees are: " + textfile.Printable(strings.Join(survey.Trees, "; ")) + "."
		p.flags, p.remedy = " Use --base-dn, or leave that out to have it found.", asking(baseQuestion)
	case ldapbackend.UnknownSample:
		p.title, p.fix = fmt.Sprintf("The directory works, but %s could not log in.", w.SampleUser), "Name another user."
		p.flags, p.remedy = " Or leave out --user.", asking(sampleQuestion)
	default:
		p.fix = advice + "."
		if advice == "" {
			p.fix = "See what the directory's own log says."
		}
	}
	return p
}

func (w *Wizard) askForName(failed string) error {
	earlier := strings.Join(w.Directory, " ")
	if err := w.askAgain(directoryQuestion); err != nil || strings.Join(w.Directory, " ") != earlier {
		return err
	}
	fmt.Fprintf(w.Out, "  Keeping %s.\n", failed)
	return w.askAgain(serverNameQuestion)
}

func (w *Wizard) askForEncryption() (err error) {
	w.StartTLS, err = w.confirm("Use StartTLS?")
	if err != nil || w.StartTLS {
		return err
	}
	return w.askAgain(directoryQuestion)
}

func (w *Wizard) askForAccount() error {
	if err := w.askAgain(bindDNQuestion); err != nil {
		return err
	}
	return w.askPassword()
}

func protocolOf(address string) string {
	if strings.HasPrefix(address, "ldaps:") {
		return "LDAP over TLS"
	}
	return "plain LDAP or StartTLS"
}

func namesIn(certificate *x509.Certificate) string {
	names := append([]string{}, certificate.DNSNames...)
	for _, address := range certificate.IPAddresses {
		names = append(names, address.String())
	}
	return textfile.Printable(strings.Join(names, ", "))
}
