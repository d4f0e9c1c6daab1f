package admin

import (
	"maps"
	"slices"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/audit"
)

// EventKinds lists the events that the trail can hold. Several packages declare
// them, and a test keeps this list whole.
func EventKinds() []audit.Kind {
	return []audit.Kind{
		"access_refused", "access_token_created", "access_token_revoked", "audit_exported", "backup_taken",
		"client_added", "client_authorized", "client_deleted", "client_refused", "client_registered", "client_updated", "consent_revoked",
		"enrolment_link_issued", "factor_enrolled", "factor_removed", "factors_reset", "keys_rotated",
		"locked_out", "login", "login_refused", "login_unavailable", "logins_disabled", "logins_enabled", "logout",
		"password_changed", "password_checked", "password_not_changed", "phone_approved", "phone_unreadable", "recovery_codes_replaced",
		"sessions_ended", "sms_failed", "sms_sent", "token_reused",
		"user_added", "user_deleted", "user_disabled", "user_edited", "user_enabled", "user_unlocked",
	}
}

// Reasons lists the reasons for a refusal.
func Reasons() []delegate.Reason { return slices.Sorted(maps.Keys(explanations)) }
