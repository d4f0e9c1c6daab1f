package ldapbackend

import (
	"errors"
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func change(t *testing.T, b *Backend, user delegate.Properties, from, to string) error {
	return b.ChangePassword(t.Context(), user.ID, delegate.Attempt{Username: user.Username, Password: from}, to)
}

func wantPolicyError(t *testing.T, err error, phrase string) {
	t.Helper()
	if policy, ok := errors.AsType[*delegate.PolicyError](err); !ok || !strings.Contains(policy.Message, phrase) {
		t.Errorf("got %v, want a policy error that says %q", err, phrase)
	}
}

func wantChangeUnderPolicy(t *testing.T, b *Backend, user delegate.Properties) {
	t.Helper()
	const reused = "used that password before"
	wantPolicyError(t, change(t, b, user, password, "Sh0rt!"), "too short")
	wantPolicyError(t, change(t, b, user, password, password), reused)
	wantPolicyError(t, change(t, b, user, password, ""), "Enter a new password")
	wantPolicyError(t, change(t, b, user, password, newPassword+"\xff"), "Enter a new password")
	for _, wrong := range []string{"wrong", ""} {
		if reason := delegate.ReasonOf(change(t, b, user, wrong, newPassword)); !strings.HasPrefix(string(reason), "invalid_") {
			t.Errorf("the old password %q gave the reason %q", wrong, reason)
		}
	}

	if err := change(t, b, user, password, newPassword); err != nil {
		t.Fatal(err)
	}
	if after, err := try(t, b, user.Username, newPassword); err != nil || after.ID != user.ID {
		t.Errorf("with the new password: %+v, %v", after, err)
	}
	// Active Directory honours the previous password for a while.
	if _, err := try(t, b, user.Username, password); err == nil && b.layout.Load().forest == nil {
		t.Error("the old password still works")
	}
	wantPolicyError(t, change(t, b, user, newPassword, password), reused)
}

func TestAPasswordThatMustChangeCanBeChanged(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b, name := open(t, configFor(d)), unique("new")
		d.AddUser(t, testenv.User{Name: name, MustChange: true, Groups: []string{"staff"}})
		user := wantRefused(t, b, name, password, delegate.PasswordChangeRequired)
		wantRoles(t, user, "staff")
		wantChangeUnderPolicy(t, b, user)
	})
}

func TestAnExpiredPasswordCanBeChanged(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b, name := open(t, configFor(d)), addUser(t, d)
		d.ExpirePassword(t, name)
		wantRefused(t, b, name, "wrong", delegate.InvalidPassword)
		wantChangeUnderPolicy(t, b, wantRefused(t, b, name, password, delegate.PasswordChangeRequired))
	})
}

func TestAGoodPasswordCanBeChanged(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		wantChangeUnderPolicy(t, b, logIn(t, b, addUser(t, d)))
	})
}

func TestAShutAccountCannotChangeItsPassword(t *testing.T) {
	onEach(t, func(t *testing.T, d *testenv.Directory) {
		b := open(t, configFor(d))
		user := logIn(t, b, addUser(t, d))
		d.Lock(t, user.Username)
		wantReason(t, change(t, b, user, password, newPassword), delegate.AccountLocked)
		d.Disable(t, user.Username)
		wantReason(t, change(t, b, user, password, newPassword), delegate.AccountDisabled)
	})
}

func TestAReadOnlyServiceAccountNeedsGraceLogins(t *testing.T) {
	d := testenv.StartOpenLDAP(t, "access to attrs=userPassword by self =wx by * auth")
	b := open(t, configFor(d.Directory))
	d.ExpirePassword(t, "bob")
	user := wantRefused(t, b, "bob", password, delegate.PasswordChangeRequired)
	wantError(t, change(t, b, user, password, newPassword), "grace logins", "write userPassword")

	d.Set(t, d.PolicyDN, "pwdGraceAuthNLimit", "5")
	wantRefused(t, b, "bob", password, delegate.PasswordChangeRequired)
	if err := change(t, b, user, password, newPassword); err != nil {
		t.Fatal(err)
	}
	if _, err := try(t, b, "bob", newPassword); err != nil {
		t.Error(err)
	}
}

func TestAPolicyThatForbidsAChangeIsExplained(t *testing.T) {
	d := testenv.StartOpenLDAP(t)
	b := open(t, configFor(d.Directory))
	user := logIn(t, b, "bob")
	d.Set(t, d.PolicyDN, "pwdMinAge", "86400")
	wantPolicyError(t, change(t, b, user, password, newPassword), "too recently")
	d.Set(t, d.PolicyDN, "pwdAllowUserChange", "FALSE")
	wantPolicyError(t, change(t, b, user, password, newPassword), "not allowed to change")
}
