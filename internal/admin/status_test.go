package admin

import (
	"crypto/x509"
	"strings"
	"testing"
	"time"
)

func TestCertificateWarnsOnlyOnceItsRenewalIsOverdue(t *testing.T) {
	const day = 24 * time.Hour
	now := time.Unix(1e9, 0)
	lasting := func(life, left time.Duration) *x509.Certificate {
		return &x509.Certificate{NotBefore: now.Add(left - life), NotAfter: now.Add(left)}
	}
	for _, c := range []struct {
		life, left time.Duration
		want       Condition
	}{
		{365 * day, 31 * day, OK}, {365 * day, 29 * day, Warning}, {365 * day, 0, Down},
		{90 * day, 29 * day, OK}, {90 * day, 20 * day, Warning},
		{12 * time.Hour, 4 * time.Hour, OK}, {12 * time.Hour, 2 * time.Hour, Warning},
	} {
		if got := Certificate("", now, lasting(c.life, c.left)); got.Condition != c.want {
			t.Errorf("%s of %s: got %+v, want %s", c.left, c.life, got, c.want)
		}
	}
	got := Certificate("", now, lasting(365*day, 300*day), lasting(3650*day, day))
	if got.Condition != Warning || !got.Expires.Equal(now.Add(day)) || !strings.Contains(got.Detail, "authority") {
		t.Errorf("with an authority that ends first: %+v", got)
	}
}
