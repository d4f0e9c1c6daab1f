package ldapbackend

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
)

// sampleSize is how many users a survey picks its sample from.
const sampleSize = 20

// Fault classifies what is wrong with a directory, for a program that guides a set-up.
type Fault int

// The faults.
const (
	OtherFault Fault = iota
	UnknownHost
	WrongPort // nothing listens, or something that speaks another protocol
	UnknownAuthority
	WrongCertificateName
	EncryptionRequired
	ServiceAccountRefused
	WrongBase
	UnknownSample
)

// Survey is what a directory looks like to a backend. After a failure it holds as
// much as was known by then.
type Survey struct {
	// Server is the last one that was asked.
	Server ServerHealth

	// Trees are the naming contexts that the server lists.
	Trees []string

	// Flavor is as in the configuration, and FlavorTitle the same for people.
	Flavor, FlavorTitle string

	BaseDN string
	Sample delegate.Properties

	// Fault classifies Server.Err.
	Fault Fault
}

// Survey tries the configuration on each of its URLs, up to the first that fails.
// It looks up the user of that name or, given "", one of its own choice. It needs
// a backend that searches.
func (b *Backend) Survey(ctx context.Context, username string) (survey Survey) {
	for _, s := range b.servers.servers {
		survey = Survey{}
		survey.Server = b.checkServer(ctx, s.endpoint, func(c *conn) error { return b.survey(ctx, c, username, &survey) })
		if survey.Server.Err != nil {
			survey.Fault = cmp.Or(connectionFault(survey.Server), survey.Fault)
			break
		}
	}
	return survey
}

func (b *Backend) survey(ctx context.Context, c *conn, username string, survey *Survey) error {
	rootDSE, err := readRootDSE(ctx, c)
	if err != nil {
		return err
	}
	l := b.config.newLayout(rootDSE)
	survey.Trees, survey.Flavor, survey.FlavorTitle = rootDSE.GetEqualFoldAttributeValues("namingContexts"), l.flavor, l.title
	if err := b.findBase(ctx, c, l, rootDSE); err != nil {
		survey.Fault = WrongBase
		return err
	}
	l, err = b.layoutFrom(ctx, c)
	if err != nil {
		return err
	}
	survey.BaseDN = l.base.text

	request := subtreeRequest(l.base.text, allOf(l.userFilter, "("+l.username+"=*)"), []string{l.username})
	request.SizeLimit = sampleSize
	var users *ldap.SearchResult
	err = c.do(ctx, func(client *ldap.Conn) (err error) {
		users, err = client.Search(&request)
		return err
	})
	switch code, _ := resultOf(err); {
	case err != nil && code != ldap.LDAPResultSizeLimitExceeded:
		return searchError(err, l.base.text, "base_dn")
	case len(users.Entries) == 0:
		survey.Fault = WrongBase
		return fmt.Errorf("the service account sees no user under %q", l.base.text)
	case username == "":
		survey.Sample, err = b.pickSample(ctx, l, users.Entries)
		return err
	}
	name, err := cleanName(username)
	if err == nil {
		survey.Sample, err = b.lookUp(ctx, (*layout).userByName, name)
	}
	if delegate.ReasonOf(err) != "" {
		survey.Fault = UnknownSample
	}
	return err
}

// pickSample prefers a user who has groups to show. There may be none who can log
// in among the first few, which is no fault.
func (b *Backend) pickSample(ctx context.Context, l *layout, entries []*ldap.Entry) (sample delegate.Properties, _ error) {
	for _, entry := range entries {
		user, err := b.lookUp(ctx, (*layout).userByName, l.ownName(entry, l.username))
		switch {
		case delegate.ReasonOf(err) != "":
		case err != nil || len(user.Roles) > 0 && user.Email != "":
			return user, err
		case len(user.Roles) >= len(sample.Roles):
			sample = user
		}
	}
	return sample, nil
}

func connectionFault(health ServerHealth) Fault {
	err := health.Err
	failure, _ := errors.AsType[*net.OpError](err)
	switch code, answered := resultOf(err); {
	case errors.Is(err, errServiceRefused):
		return ServiceAccountRefused
	case code == ldap.LDAPResultStrongAuthRequired, code == ldap.LDAPResultConfidentialityRequired:
		return EncryptionRequired
	case isA[x509.UnknownAuthorityError](err):
		return UnknownAuthority
	case isA[x509.HostnameError](err):
		return WrongCertificateName
	case isA[*net.DNSError](err):
		return UnknownHost
	case answered, failure != nil && failure.Op == "remote error", certfile.IsNegativeSerial(err), strings.Contains(err.Error(), "protocol version"):
		return OtherFault // the right kind of server, with a fault that the error explains
	case errors.Is(err, errUnreachable) && len(health.Certificates) == 0:
		return WrongPort
	}
	return OtherFault
}
