package admin

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/gatehouse-auth/gatehouse/internal/core/audit"
)

const (
	// examineTimeout lets a directory's own time-out, and its better message, come first.
	examineTimeout = 6 * time.Second

	// statusLife is how old a recent status may be.
	statusLife = 30 * time.Second

	// expiryNotice is the earliest warning of a certificate's end.
	expiryNotice = 30 * 24 * time.Hour
)

// Condition says how well something works.
type Condition string

// The conditions, from best to worst.
const (
	OK      Condition = "ok"
	Warning Condition = "warning"
	Down    Condition = "down"
)

// PartKind says what a [Part] is.
type PartKind string

// The kinds of part, in the order in which a status lists them.
const (
	StorePart       PartKind = "store"
	BackendPart     PartKind = "backend"
	SenderPart      PartKind = "sender"
	KeyPart         PartKind = "key"
	CertificatePart PartKind = "certificate"
	RulePart        PartKind = "rule"
)

var partOrder = []PartKind{StorePart, BackendPart, SenderPart, KeyPart, CertificatePart, RulePart}

// Part is one thing that logins depend on. Its kind and name are unique.
type Part struct {
	Kind      PartKind  `json:"kind"`
	Name      string    `json:"name"`
	Condition Condition `json:"condition"`

	// Detail says what was found and, of a fault, what to do.
	Detail string `json:"detail"`

	// Expires is set for a certificate.
	Expires time.Time `json:"expires,omitzero"`
}

// Found returns the part as down because of err or, if that is nil, as working.
func (p Part) Found(detail string, err error) Part {
	p.Condition, p.Detail = OK, detail
	if err != nil {
		p.Condition, p.Detail = Down, err.Error()
	}
	return p
}

// Certificate reports on the certificate of a chain that expires first. It warns only in
// the last quarter of its life, when an automatic renewal would already have happened.
func Certificate(name string, now time.Time, chain ...*x509.Certificate) Part {
	first := slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	part := Part{Kind: CertificatePart, Name: name, Condition: OK, Expires: first.NotAfter}
	part.Detail = "valid until " + first.NotAfter.UTC().Format("2006-01-02 15:04 UTC")
	if first != chain[0] {
		part.Detail = fmt.Sprintf("its authority %s is %s", first.Subject, part.Detail)
	}
	switch left := first.NotAfter.Sub(now); {
	case left <= 0:
		part.Condition, part.Detail = Down, part.Detail+", which has passed; renew it"
	case left < min(expiryNotice, first.NotAfter.Sub(first.NotBefore)/4):
		part.Condition, part.Detail = Warning, part.Detail+"; renew it"
	}
	return part
}

// Status is the health of one node.
type Status struct {
	// Condition is that of the worst part.
	Condition Condition `json:"condition"`
	Node      string    `json:"node"`
	Checked   time.Time `json:"checked"`
	Parts     []Part    `json:"parts"`
}

// An Examiner probes some parts. It must return soon after ctx ends.
type Examiner func(ctx context.Context) []Part

// Installation is the store and the other parts that the status report examines.
type Installation struct {
	Examiners []Examiner
	Store     Copier

	examining singleflight.Group
	latest    atomic.Pointer[Status]
}

// Status probes every part. Callers who ask at the same time share one answer.
func (ac *Actions) Status(ctx context.Context) Status {
	in := ac.Installation
	status, _, _ := in.examining.Do("", func() (any, error) {
		status := in.examine(context.WithoutCancel(ctx))
		status.Checked = ac.Now()
		in.latest.Store(&status)
		return status, nil
	})
	return status.(Status)
}

// RecentStatus is for callers who ask often.
func (ac *Actions) RecentStatus(ctx context.Context) Status {
	if latest := ac.Installation.latest.Load(); latest != nil && ac.Now().Sub(latest.Checked) < statusLife {
		return *latest
	}
	return ac.Status(ctx)
}

func (in *Installation) examine(ctx context.Context) Status {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	found := make([][]Part, len(in.Examiners))
	var examiners sync.WaitGroup
	for i, examine := range in.Examiners {
		examiners.Go(func() { found[i] = examine(ctx) })
	}
	examiners.Wait()

	status := Status{Condition: OK}
	status.Node, _ = os.Hostname() // it only labels the report
	for _, part := range slices.Concat(found...) {
		if !slices.ContainsFunc(status.Parts, func(p Part) bool { return p.Kind == part.Kind && p.Name == part.Name }) {
			status.Parts = append(status.Parts, part)
		}
		if part.Condition == Down || status.Condition == OK {
			status.Condition = part.Condition
		}
	}
	slices.SortStableFunc(status.Parts, func(a, b Part) int { return slices.Index(partOrder, a.Kind) - slices.Index(partOrder, b.Kind) })
	return status
}

// Copier is a store that can copy itself while it is in use.
type Copier interface {
	// Copy hands send the content and its size.
	Copy(ctx context.Context, send func(content io.Reader, size int64) error) error
}

// Backup hands send a consistent copy of the store. It is audited before any of
// it leaves.
func (ac *Actions) Backup(ctx context.Context, actor string, send func(content io.Reader, size int64) error) error {
	return ac.Installation.Store.Copy(ctx, func(content io.Reader, size int64) error {
		ac.Audit.Record(ctx, audit.Event{Kind: audit.BackupTaken, Actor: actor, Detail: fmt.Sprintf("%d bytes", size)})
		return send(content, size)
	})
}
