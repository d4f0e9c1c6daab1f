// Package revocation says which events end which credentials. The store carries out
// [Table], and the security page shows it.
package revocation

// Event is something that happens to an account.
type Event int

// The events.
const (
	Logout Event = iota
	EndSessions
	// PasswordChange is a change here, or one that the backend tells of.
	PasswordChange
	// FactorChange is the removal of a second factor, or a new phone in place of the old.
	FactorChange
	FactorsReset
	// Disable is done by an operator. Bar is the backend's report that the user is disabled,
	// expired or gone.
	Disable
	Bar
	Delete

	eventCount
)

// Events are the headings of the table's columns.
var Events = [eventCount]string{
	"Logout", "End sessions", "Password changed", "Factor removed or replaced", "Factors reset",
	"Disabled here", "Disabled or gone in the backend", "Deleted",
}

// Credential is a kind of thing that lets someone in, or makes a login easier.
type Credential string

// The credentials.
const (
	SessionCookie   Credential = "Session cookie, and each copy of it"
	UnfinishedLogin Credential = "Unfinished login"
	Ticket          Credential = "Single sign-on ticket"
	SessionGrant    Credential = "OAuth codes and tokens"
	OfflineGrant    Credential = "OAuth tokens with `offline_access`, or from the password grant"
	PersonalToken   Credential = "Personal access token"
	Remembered      Credential = "Remembered Basic password or provider's token"
	TrustedBrowser  Credential = "Trusted browser"
	KnownBrowser    Credential = "Known browser"
	EnrolmentLink   Credential = "Enrolment link"
	OutageHash      Credential = "Password hash kept for outages"
	Factors         Credential = "Second factors and recovery codes"
)

// Fate is what an event does to a credential. The zero value is undecided.
type Fate string

// The fates.
const (
	Ends  Fate = "ends"
	Stays Fate = "stays"
	// ThatOne ends only with the browser's session, or the factor, that the event is about.
	ThatOne Fate = "that one"
)

// Row is the fate of one credential at each event.
type Row struct {
	Credential
	Fates [eventCount]Fate
}

// Table has a row for each credential and a column for each event.
//
// An enrolment link survives a password change, since a new colleague's first login often
// has one. An outage hash survives every event that leaves the password valid.
var Table = []Row{
	{SessionCookie, [...]Fate{ThatOne, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{UnfinishedLogin, [...]Fate{ThatOne, Ends, Ends, Ends, Ends, Ends, Ends, Ends}},
	{Ticket, [...]Fate{ThatOne, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{SessionGrant, [...]Fate{ThatOne, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{OfflineGrant, [...]Fate{Stays, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{PersonalToken, [...]Fate{Stays, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{Remembered, [...]Fate{Stays, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{TrustedBrowser, [...]Fate{Stays, Ends, Ends, Ends, Ends, Ends, Ends, Ends}},
	{KnownBrowser, [...]Fate{Stays, Ends, Ends, Stays, Ends, Ends, Ends, Ends}},
	{EnrolmentLink, [...]Fate{Stays, Stays, Stays, Stays, Ends, Ends, Ends, Ends}},
	{OutageHash, [...]Fate{Stays, Stays, Ends, Stays, Stays, Ends, Ends, Ends}},
	{Factors, [...]Fate{Stays, Stays, Stays, ThatOne, Ends, Stays, Stays, Ends}},
}

// Ended lists the credentials that an event ends for the whole account.
func (e Event) Ended() []Credential {
	var ended []Credential
	for _, row := range Table {
		if row.Fates[e] == Ends {
			ended = append(ended, row.Credential)
		}
	}
	return ended
}
