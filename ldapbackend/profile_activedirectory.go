package ldapbackend

import (
	"context"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"

	"github.com/go-ldap/ldap/v3"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

const (
	accountName         = "sAMAccountName"
	userPrincipalName   = "userPrincipalName"
	replicationMetadata = "replPropertyMetaData"

	// Windows counts ticks of 100 ns from 1601, too many for a time.Duration.
	windowsTicksPerSecond = 10_000_000
	windowsEpochToUnix    = 11_644_473_600
)

var activeDirectory = &profile{
	flavor: "active_directory", title: "Active Directory",
	recognises: func(rootDSE *ldap.Entry) bool {
		return slices.Contains(rootDSE.GetEqualFoldAttributeValues("supportedCapabilities"), "1.2.840.113556.1.4.800")
	},
	schema: schema{
		userFilter:      "(&(objectCategory=person)(objectClass=user))",
		loginAttributes: []string{accountName, userPrincipalName},
		principalName:   userPrincipalName,
		id:              "objectGUID",
		username:        accountName,
		alsoOfUser:      []string{accountName, "objectSid", "primaryGroupID", replicationMetadata, "pwdLastSet"},
		alsoOfGroup:     []string{"objectSid"},
		groupClasses:    []string{"group"},
		members:         []string{"member"},
	},
	discoverForest:    discoverForest,
	terms:             (*layout).windowsTerms,
	ownName:           principalValue, // values have no order here
	isCopy:            isWindowsDuplicate,
	conflictMark:      "\nCNF:",
	states:            []state{{[]string{"userAccountControl", "accountExpires"}, windowsState}},
	requiredState:     "userAccountControl",
	passwordChanged:   windowsPasswordChanged,
	joinImplicit:      (*groupWalk).enqueueWindowsPrimaryGroup,
	hiddenLooksAbsent: true,
	readBind:          readWindowsBind,
	readChange:        readWindowsChange,
	provesPassword: func(r reply) bool {
		return delegate.ReasonOf(readWindowsBind(r)) == delegate.PasswordChangeRequired
	},
	changeAsUser:    changeUnicodePwd,
	changeAsService: changeUnicodePwd,
	lockouts:        windowsLockouts,
}

// windowsTerms also reads DOMAIN\account and account@domain.
func (l *layout) windowsTerms(name string) []term {
	byAccount := containsFold(l.loginAttributes, accountName)
	if prefix, account, prefixed := strings.Cut(name, `\`); prefixed {
		if domain, known := l.forest.resolve(prefix); known && byAccount && account != "" {
			return []term{{attribute: accountName, value: account, domain: domain}}
		}
		return nil
	}
	if !byAccount {
		return l.standardTerms(name)
	}
	var terms, byMail []term
	for _, attribute := range l.loginAttributes {
		switch {
		case l.isMail(attribute):
			byMail = append(byMail, l.termsOf(attribute, name)...)
		case strings.EqualFold(attribute, accountName):
			terms = append(terms, term{attribute: attribute, value: name, domain: l.forest.home}, term{attribute: attribute, value: name})
		default:
			terms = append(terms, l.termsOf(attribute, name)...)
		}
	}
	return slices.Concat(terms, l.forest.implicitPrincipal(name), byMail)
}

// isWindowsDuplicate is true of the later of two accounts that were given one name on different
// controllers. It is renamed, and keeps the principal name and mail of the other.
func isWindowsDuplicate(u *user, _ dn) bool {
	return strings.HasPrefix(strings.ToUpper(u.entry.GetEqualFoldAttributeValue(accountName)), "$DUPLICATE-")
}

func windowsState(entry *ldap.Entry, now time.Time) error {
	const disabledBit = 0x2
	switch ticks := number(entry, "accountExpires"); {
	case number(entry, "userAccountControl")&disabledBit != 0:
		return errDisabled
	case ticks > 0 && ticks/windowsTicksPerSecond-windowsEpochToUnix <= now.Unix():
		return errExpired
	}
	return nil
}

// windowsPasswordChanged takes pwdLastSet only as the fallback: "must change" sets it to
// zero, and clearing that sets it to the present, although the password is the same.
func windowsPasswordChanged(entry *ldap.Entry) time.Time {
	if metadata := entry.GetEqualFoldRawAttributeValue(replicationMetadata); len(metadata) > 0 {
		return windowsTime(passwordWritten(metadata))
	}
	return windowsTime(number(entry, "pwdLastSet") / windowsTicksPerSecond)
}

// passwordWritten returns the time of the last write to unicodePwd, in seconds
// from 1601, or 0. The layout is that of replPropertyMetaDataBlob in Samba's
// drsblobs.idl: a header, then a record for each attribute.
func passwordWritten(metadata []byte) int64 {
	const version, headerBytes, recordBytes, timeOffset, unicodePwd = 1, 16, 48, 8, 0x9005a
	if len(metadata) < headerBytes || binary.LittleEndian.Uint32(metadata) != version {
		return 0
	}
	for record := range slices.Chunk(metadata[headerBytes:], recordBytes) {
		if len(record) == recordBytes && binary.LittleEndian.Uint32(record) == unicodePwd {
			return int64(binary.LittleEndian.Uint64(record[timeOffset:])) //nolint:gosec // windowsTime checks the range.
		}
	}
	return 0
}

// windowsTime takes seconds from 1601. A time before 1970 or after 9999 is none.
func windowsTime(seconds int64) time.Time {
	const year10000 = 253_402_300_800
	if seconds <= windowsEpochToUnix || seconds >= windowsEpochToUnix+year10000 {
		return time.Time{}
	}
	return time.Unix(seconds-windowsEpochToUnix, 0).UTC()
}

// enqueueWindowsPrimaryGroup asks for the group that neither lists the user nor
// is in their memberOf.
func (w *groupWalk) enqueueWindowsPrimaryGroup(_ context.Context, u *user) error {
	sid, ok := primaryGroupSID(u.entry)
	if !ok {
		return fmt.Errorf("the primary group of %s is unknown; allow objectSid and primaryGroupID to be read", u.entry.DN)
	}
	w.soughtSID, w.queue = sid, append(w.queue, equals("objectSid", sid))
	return nil
}

// doubtHiddenPrimaryGroup handles a primary group that no search found. If it is Domain
// Users, only the group with that usual DN is in doubt. Any other could have any name, so
// all roles are.
func (w *groupWalk) doubtHiddenPrimaryGroup(u *user) {
	const domainUsers = 513
	switch rid := number(u.entry, "primaryGroupID"); {
	case w.soughtSID == "":
	case rid == domainUsers:
		usual := "CN=Domain Users,CN=Users,DC=" + strings.ReplaceAll(u.dn.domain(), ".", ",DC=")
		w.doubt(&ldap.Entry{DN: usual}, "this primary group is hidden; allow it to be read")
	default:
		w.doubtAll(fmt.Sprintf("the primary group whose SID ends in %d is hidden; allow it to be read", rid))
	}
}

// primaryGroupSID is the user's own SID with primaryGroupID as its last part.
func primaryGroupSID(entry *ldap.Entry) (sid string, ok bool) {
	const header, part = 8, 4
	own := entry.GetEqualFoldAttributeValue("objectSid")
	rid, err := strconv.ParseUint(entry.GetEqualFoldAttributeValue("primaryGroupID"), 10, 32)
	if err != nil || len(own) < header+part || len(own) != header+part*int(own[1]) {
		return "", false
	}
	return string(binary.LittleEndian.AppendUint32([]byte(own[:len(own)-part]), uint32(rid))), true
}

var windowsCode = regexp.MustCompile(`, data ([0-9a-f]{1,8})\b`)

// windowsRefusals holds the Windows error codes that Active Directory puts in
// the text of a refused bind.
var windowsRefusals = map[string]delegate.Refusal{
	"525": {Reason: delegate.UnknownUser, Detail: "the directory knows no such user"},
	"52e": {Reason: delegate.InvalidPassword, Detail: "wrong password"},
	"52f": {Reason: delegate.NotAuthorized, Detail: "an account restriction, such as being in Protected Users"},
	"530": {Reason: delegate.NotAuthorized, Detail: "outside the account's logon hours"},
	"531": {Reason: delegate.NotAuthorized, Detail: "the account may log on only to certain workstations"},
	"532": {Reason: delegate.PasswordChangeRequired, Detail: "the password has expired"},
	"533": {Reason: delegate.AccountDisabled, Detail: "the account is disabled"},
	"568": {Reason: delegate.NotAuthorized, Detail: "the account is in more groups than Windows allows"},
	"569": {Reason: delegate.NotAuthorized, Detail: "the account may not log on over the network"},
	"701": {Reason: delegate.AccountExpired, Detail: "the account has expired"},
	"773": {Reason: delegate.PasswordChangeRequired, Detail: "the password must be changed"},
	"775": {Reason: delegate.AccountLocked, Detail: "too many wrong passwords"},
	"78f": {Reason: delegate.NotAuthorized, Detail: "an authentication policy keeps the account from this controller"},
}

// windowsTroubles holds the codes that blame the controller, and say nothing of the password.
var windowsTroubles = map[string]string{
	"8":    "it is out of memory",
	"e":    "it is out of memory",
	"51f":  "it can reach no authority to check the password",
	"548":  "its account database is in the wrong state",
	"549":  "its domain is in the wrong state",
	"54b":  "it cannot reach the domain",
	"54f":  "it had an internal error",
	"576":  "its clock is wrong",
	"5aa":  "it is out of resources",
	"6ba":  "a server that it depends on is unavailable",
	"6bb":  "a server that it depends on is busy",
	"6fc":  "its trust with the user's domain has failed",
	"6fd":  "its trust with its own domain has failed",
	"700":  "its Netlogon service is not running",
	"200e": "it is busy",
	"200f": "it is unavailable",
	"20ee": "it had an internal error",
}

func readWindowsBind(r reply) error {
	match := windowsCode.FindStringSubmatch(r.text)
	if match == nil || r.code != ldap.LDAPResultInvalidCredentials {
		return nil
	}
	if refusal, known := windowsRefusals[match[1]]; known {
		return &refusal
	}
	if trouble, known := windowsTroubles[match[1]]; known {
		return r.blameServer(trouble)
	}
	return delegate.Refuse(delegate.InvalidCredentials, "Active Directory refused with code %s", match[1])
}

func readWindowsChange(r reply) error {
	switch code, _, _ := strings.Cut(r.text, ":"); code {
	case "00000056":
		return errWrongPassword
	case "00000775":
		return errLocked
	case "00000005":
		return policyError(messages.English("policy.no_permission"))
	case "0000052d":
		return policyError(r.brokenRule())
	}
	return nil
}

// changeUnicodePwd deletes and adds, which is a change. Replace would be a reset, which skips
// the history and needs rights that a service account should not have.
func changeUnicodePwd(client *ldap.Conn, change passwordChange) error {
	request := ldap.NewModifyRequest(change.dn, nil)
	request.Delete("unicodePwd", []string{windowsPassword(change.old)})
	request.Add("unicodePwd", []string{windowsPassword(change.new)})
	return client.Modify(request)
}

// windowsPassword is the password in double quotes, as UTF-16LE.
func windowsPassword(password string) string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(`"` + password + `"`)) {
		encoded = binary.LittleEndian.AppendUint16(encoded, unit)
	}
	return string(encoded)
}

// windowsLockouts reads the domain's policy. A span of time is a negative number of ticks.
func windowsLockouts(ctx context.Context, s searcher, rootDSE *ldap.Entry) ([]Lockout, error) {
	return readLockouts(ctx, s, rootDSE.GetEqualFoldAttributeValues("defaultNamingContext"), lockoutSchema{
		scope: ldap.ScopeBaseObject, filter: anyEntry,
		failures: "lockoutThreshold", window: "lockOutObservationWindow", unitsPerSecond: -windowsTicksPerSecond,
	})
}
