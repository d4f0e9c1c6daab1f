package audit

// Kind is what happened.
type Kind string

// The kinds of event.
const (
	AccessRefused      Kind = "access_refused"
	AccessTokenCreated Kind = "access_token_created"
	AccessTokenRevoked Kind = "access_token_revoked"
	EventsExported     Kind = "audit_exported"
	BackupTaken        Kind = "backup_taken"
	ClientAdded        Kind = "client_added"
	ClientDeleted      Kind = "client_deleted"
	ClientUpdated      Kind = "client_updated"
	ConsentRevoked     Kind = "consent_revoked"
	LinkIssued         Kind = "enrolment_link_issued"
	LinkWithdrawn      Kind = "enrolment_link_withdrawn"
	FactorEnrolled     Kind = "factor_enrolled"
	FactorRemoved      Kind = "factor_removed"
	FactorsReset       Kind = "factors_reset"
	KeysRotated        Kind = "keys_rotated"
	LockedOut          Kind = "locked_out"
	Login              Kind = "login"
	LoginRefused       Kind = "login_refused"
	LoginUnavailable   Kind = "login_unavailable"
	LoginsDisabled     Kind = "logins_disabled"
	LoginsEnabled      Kind = "logins_enabled"
	Logout             Kind = "logout"
	PasswordChanged    Kind = "password_changed"
	PasswordChecked    Kind = "password_checked"
	PasswordNotChanged Kind = "password_not_changed"
	PhoneApproved      Kind = "phone_approved"
	PhoneUnreadable    Kind = "phone_unreadable"
	CodesReplaced      Kind = "recovery_codes_replaced"
	SessionsEnded      Kind = "sessions_ended"
	TextFailed         Kind = "sms_failed"
	CodeTexted         Kind = "sms_sent"
	UserAdded          Kind = "user_added"
	UserDeleted        Kind = "user_deleted"
	UserDisabled       Kind = "user_disabled"
	UserEdited         Kind = "user_edited"
	UserEnabled        Kind = "user_enabled"
	UserUnlocked       Kind = "user_unlocked"
)

// Kinds lists the events that the trail can hold. Those in quotes come from package
// oauth, which cannot import this one. A test in package admin keeps the list whole.
func Kinds() []Kind {
	return []Kind{
		AccessRefused, AccessTokenCreated, AccessTokenRevoked, EventsExported, BackupTaken, ClientAdded, "client_authorized",
		ClientDeleted, "client_refused", "client_registered", ClientUpdated, ConsentRevoked, LinkIssued,
		LinkWithdrawn, FactorEnrolled,
		FactorRemoved, FactorsReset, KeysRotated, LockedOut, Login, LoginRefused, LoginUnavailable, LoginsDisabled,
		LoginsEnabled, Logout, PasswordChanged, PasswordChecked, PasswordNotChanged, PhoneApproved, PhoneUnreadable,
		CodesReplaced, SessionsEnded, TextFailed, CodeTexted, "token_reused", UserAdded, UserDeleted, UserDisabled, UserEdited,
		UserEnabled, UserUnlocked,
	}
}
