// Package mfa is the second factors. The table in this file has one row for each kind;
// [Service.Load] returns what a user has, and [Inventory] verifies and enrols.
package mfa

import (
	"slices"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/passkey"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/phone"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/recovery"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/totp"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa/verifier"
)

// The methods that other code names. A new one needs no constant.
const (
	Passkey      Method = "passkey"
	TOTP         Method = "totp"
	SMS          Method = "sms"
	RecoveryCode Method = "recovery_code"
)

// table lists the kinds in order of preference: a user is asked for the first that
// they have. Rows can be moved freely.
var table = []Kind{
	{
		Method: Passkey, bit: 0, AMR: "pop", Strength: PhishingResistant,
		Page: "passkey.html", EnrolPage: "passkey.html",
		Words: Words{
			Name: messages.New("passkey.name"), InHistory: messages.New("history.passkey"),
			Switch: messages.New("passkey.switch"), Add: messages.New("passkey.add"),
			Refused: messages.New("passkey.refused"), EnrolmentRefused: messages.New("passkey.refused"),
		},
		verifier: func(c *Config) verifier.Verifier { return passkey.New(c.LoginSite, c.Name) },
	},
	{
		Method: TOTP, bit: 1, AMR: "otp", Strength: Standard,
		Page: "code.html", EnrolPage: "enrol.html",
		Words: Words{
			Name: messages.New("totp.name"), InHistory: messages.New("history.totp"),
			Switch: messages.New("totp.switch"), Add: messages.New("totp.add"),
			Refused: messages.New("step.code_refused"), EnrolmentRefused: messages.New("totp.mismatch"),
		},
		verifier: func(c *Config) verifier.Verifier { return totp.Verifier{Issuer: c.Name, Drift: c.Drift, Now: c.Now} },
	},
	{
		Method: SMS, bit: 2, AMR: "sms", Strength: Weak, OnePerUser: true,
		Page: "text.html", EnrolPage: "text.html",
		Words: Words{
			Name: messages.New("sms.name"), InHistory: messages.New("history.sms"),
			Switch: messages.New("sms.switch"), Add: messages.New("sms.add"),
			Refused: messages.New("sms.refused"), EnrolmentRefused: messages.New("sms.refused"),
		},
		verifier: func(c *Config) verifier.Verifier {
			return &phone.Verifier{
				Policy: c.Texts, Name: c.Name, LinksOnly: c.LinksOnly,
				Hooks: c.Hooks, Throttle: c.Throttle, Audit: c.Audit, Key: c.Key, Now: c.Now,
			}
		},
	},
	{
		// A recovery code is as strong as the method that was proved to get it.
		Method: RecoveryCode, bit: 3, AMR: "otp",
		Page:     "recovery.html",
		Words:    Words{InHistory: messages.New("history.recovery_code"), Refused: messages.New("step.code_refused")},
		verifier: func(c *Config) verifier.Verifier { return recovery.Verifier{Store: c.Store} },
	},
}

// Kind is one kind of second factor.
type Kind struct {
	// Method is the name in the Caddyfile, the store and the audit trail.
	Method Method

	// bit is its place in [Methods]. Sets are stored, so a bit never changes and is never reused.
	bit uint8

	// AMR is its value in the claim of that name, from RFC 8176 or IANA's registry.
	AMR      string
	Strength Strength

	// OnePerUser is set if a new factor of this kind replaces the old one.
	OnePerUser bool

	// Page and EnrolPage are templates of the portal. A kind with no EnrolPage cannot be enrolled.
	Page, EnrolPage string
	Words           Words

	verifier func(*Config) verifier.Verifier
}

// Words are what the pages say of a kind.
type Words struct {
	// Name is on the account page, and is the default name of a new factor. InHistory is
	// in the list of recent logins.
	Name, InHistory messages.Message

	// Switch is the link to this kind from another's page, and Add that on the account page.
	Switch, Add messages.Message

	// Refused and EnrolmentRefused follow a wrong answer.
	Refused, EnrolmentRefused messages.Message
}

// Kinds returns the table.
func Kinds() []Kind { return slices.Clone(table) }
