package provider

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/mfa"
	"github.com/gatehouse-auth/gatehouse/internal/core/session"
)

func vouchFor(t *testing.T, m Mapping, members string) (Vouched, error) {
	t.Helper()
	var said claims
	if err := json.Unmarshal([]byte(`{"sub":"S1",`+members+`}`), &said); err != nil {
		t.Fatal(err)
	}
	return (&Provider{Name: "partner", Issuer: "https://id.example", Mapping: m, Now: func() time.Time { return time.Unix(5000, 0) }}).vouch(said, true)
}

func TestOnlyAVerifiedAddressAtExactlyTheDomainAdmits(t *testing.T) {
	m := Mapping{EmailDomains: []string{"work.example"}}
	for members, want := range map[string]bool{
		`"email":"a@work.example","email_verified":true`:   true,
		`"email":"A@WORK.example","email_verified":"true"`: true,

		`"email":"a@work.example"`:                                       false,
		`"email":"a@work.example","email_verified":false`:                false,
		`"email":"a@work.example","email_verified":1`:                    false,
		`"email":"a@sub.work.example","email_verified":true`:             false,
		`"email":"a@homework.example","email_verified":true`:             false,
		`"email":"a@work.example.evil.example","email_verified":true`:    false,
		`"email":"a@work.example@evil.example","email_verified":true`:    false,
		`"email":"a@evil.example@work.example","email_verified":true`:    false,
		`"email":"A <a@work.example>","email_verified":true`:             false,
		`"email":"a@wor\u212a.example","email_verified":true`:            false,
		`"email":["a@work.example","b@x.example"],"email_verified":true`: false,
		`"email_verified":true`:                                          false,
	} {
		if _, err := vouchFor(t, m, members); (err == nil) != want || !want && delegate.ReasonOf(err) != delegate.NotAuthorized {
			t.Errorf("%s: got %v", members, err)
		}
	}
	if _, err := vouchFor(t, Mapping{}, `"email":"a@work.example","email_verified":true`); err == nil {
		t.Error("with no rule, someone was admitted")
	}
}

// The claims are those of Google's documentation. Google itself is not asked.
func TestGooglesPrivateAccountIsNotAtTheDomainOfItsAddress(t *testing.T) {
	google := &Provider{Issuer: "https://accounts.google.com", Mapping: Mapping{EmailDomains: []string{"work.example", "gmail.com"}}, Now: time.Now}
	for members, want := range map[string]bool{
		`"email":"a@work.example","hd":"work.example"`: true,
		`"email":"a@gmail.com"`:                        true,
		`"email":"a@work.example"`:                     false,
		`"email":"a@work.example","hd":""`:             false,
	} {
		var said claims
		if err := json.Unmarshal([]byte(`{"sub":"1","email_verified":true,`+members+`}`), &said); err != nil {
			t.Fatal(err)
		}
		if _, err := google.vouch(said, true); (err == nil) != want || !want && !strings.Contains(err.Error(), "no hd") {
			t.Errorf("%s: got %v", members, err)
		}
	}
}

func TestARefusalNamesWhatTheProviderDidNotSend(t *testing.T) {
	m := Mapping{EmailDomains: []string{"work.example"}, Claims: []Condition{{"groups", []string{"wiki"}}}}
	for members, want := range map[string]string{
		`"groups":[]`:                          `"S1"; the provider sent no email`,
		`"groups":[],"email":"a@work.example"`: `"S1"; the provider did not send email_verified or xms_edov as true`,

		`"email":"a@x.example","email_verified":true`:             `"a@x.example"; the provider sent no claim groups`,
		`"email":"a@x.example","email_verified":true,"groups":[]`: `holds for "a@x.example"`,
	} {
		if _, err := vouchFor(t, m, members); err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%s: got %v, want it to end in %s", members, err, want)
		}
	}
}

func TestAClaimAdmitsByAWholeValue(t *testing.T) {
	for _, c := range []struct {
		claim, value, members string
		want                  bool
	}{
		{"groups", "wiki", `"groups":["x","wiki"]`, true},
		{"groups", "wiki", `"groups":"wiki"`, true},
		{"realm.roles", "wiki", `"realm":{"roles":["wiki"]}`, true},
		{"https://a.example/team", "7", `"https://a.example/team":7`, true},
		{"staff", "true", `"staff":true`, true},

		{"groups", "wiki", `"groups":["Wiki","wiki-2","x,wiki","x wiki"]`, false},
		{"groups", "wiki", `"groups":[["wiki"],{"wiki":"wiki"}]`, false},
		{"groups", "null", `"groups":[null]`, false},
		{"groups", "", `"other":1`, false},
	} {
		if _, err := vouchFor(t, Mapping{Claims: []Condition{{c.claim, []string{c.value}}}}, c.members); (err == nil) != c.want {
			t.Errorf("%s %s in %s: got %v", c.claim, c.value, c.members, err)
		}
	}
}

func TestUserHasOnlyMappedRolesAndNoNameOfTheirOwnChoosing(t *testing.T) {
	m := Mapping{Anyone: true, Roles: []RoleRule{{Condition{"groups", []string{"eng"}}, []string{"editors", "staff"}}}}
	v, err := vouchFor(t, m, `"groups":["admins","eng"],"roles":["admins"],"preferred_username":"root","email":"root@work.example"`)
	if u := v.User; err != nil || u.ID != "https://id.example S1" || u.Username != "" || v.Fallback != "S1" || u.Email != "" || !slices.Equal(u.Roles, []string{"editors", "staff"}) {
		t.Errorf("got %+v, %v", u, err)
	}
	if v, _ := vouchFor(t, m, `"email":"a@work.example","email_verified":true`); v.User.Username != "a@work.example" || v.User.Roles != nil {
		t.Errorf("got %+v", v.User)
	}
	m.UsernameClaim = "upn"
	if v, _ := vouchFor(t, m, `"upn":"ann"`); v.User.Username != "ann" {
		t.Errorf("got %+v", v.User)
	}
	if v, _ := vouchFor(t, m, `"name":"Ann"`); v.User.Username != "" || v.Fallback != "" {
		t.Errorf("without the claim: got %+v", v)
	}
}

func TestProofIsWhatTheProviderIsTrustedFor(t *testing.T) {
	first := session.Proof{At: time.Unix(4000, 0), Passwordless: true}
	for _, c := range []struct {
		trust   bool
		members string
		want    session.Proof
	}{
		{false, `"auth_time":4000,"amr":["mfa","otp"]`, first},
		{true, `"auth_time":4000,"amr":["otp"]`, first},
		{true, `"auth_time":4000,"amr":["mfa","hwk"]`, first.With(mfa.Passkey, first.At)},
		{false, `"auth_time":5030`, session.Proof{At: time.Unix(5000, 0)}},
		{false, `"auth_time":9000`, session.Proof{}},
		{false, `"iat":5000`, session.Proof{}},
	} {
		if v, err := vouchFor(t, Mapping{Anyone: true, TrustSecondFactor: c.trust}, c.members); err != nil || !v.Proof.Equal(c.want) {
			t.Errorf("%s: got %+v, %v", c.members, v.Proof, err)
		}
	}
}

func FuzzOnlyAnAddressAtTheDomainIsAdmitted(f *testing.F) {
	for _, address := range []string{"a@work.example", `"a@work.example"@evil.example`, "a@work.example (x)", "a@[work.example]", "@work.example", "a@WORK.EXAMPLE\n"} {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		quoted, _ := json.Marshal(address)
		_, err := vouchFor(t, Mapping{EmailDomains: []string{"work.example"}}, `"email_verified":true,"email":`+string(quoted))
		if local, domain, _ := strings.Cut(address, "@"); err == nil && (local == "" || len(domain) != len("work.example") || !strings.EqualFold(domain, "work.example")) {
			t.Errorf("%q was admitted", address)
		}
	})
}
