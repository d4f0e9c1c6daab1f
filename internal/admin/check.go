package admin

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// CheckRequest is a name and password to take through the pipeline.
type CheckRequest struct {
	Username string `json:"username"`
	Password string `json:"password"`
	Domain   string `json:"domain,omitempty"`
}

// Report is how a login would go.
type Report struct {
	Steps []ReportStep `json:"steps"`

	// Outcome is accepted, refused or unavailable, and Why explains the last two.
	Outcome string `json:"outcome"`
	Why     string `json:"why,omitempty"`

	User          *delegate.Result `json:"user,omitempty"`
	Administrator bool             `json:"administrator,omitempty"`
	NextStep      string           `json:"next_step,omitempty"`
	Applications  []Admission      `json:"applications,omitempty"`
}

// ReportStep is one call to a backend or hook.
type ReportStep struct {
	Number int           `json:"number"`
	Name   string        `json:"name"`
	Source string        `json:"source"`
	Result string        `json:"result"`
	Took   time.Duration `json:"nanoseconds"`
	Notes  []string      `json:"notes,omitempty"`
}

// Admission says whether an application's front page would open.
type Admission struct {
	Origin  site.Origin `json:"origin"`
	Refusal string      `json:"refusal,omitempty"`
}

// Check tries a password as a login would, and opens no session. The throttle applies, so
// that a check cannot lock the user out of the directory.
func (ac *Actions) Check(ctx context.Context, actor string, request CheckRequest) Report {
	var trace tracer
	dry, err := ac.Auth.Direct.DryRun(delegate.WithTrace(ctx, trace.add), actor, delegate.Credentials(request))
	report := Report{Steps: trace.finished(), Outcome: "accepted"}
	var applications []Admission
	if err == nil {
		applications = ac.admissions(ctx, dry.User, false, error.Error)
		// A hook may admit only the applications that it knows.
		if !slices.ContainsFunc(applications, func(a Admission) bool { return a.Refusal == "" }) {
			err = dry.Veto
		}
	}
	if err != nil {
		report.Outcome, report.Why = "refused", err.Error()
		if delegate.ReasonOf(err) == "" {
			report.Outcome = "unavailable"
		}
		return report
	}
	report.User, report.NextStep = new(dry.User.Result()), dry.NextStep
	report.User.Phone, report.Administrator = dry.MaskedPhone, ac.Auth.Door.IsAdministrator(dry.User)
	report.Applications = applications
	for name := range report.User.Attributes {
		report.User.Attributes[name] = []string{} // the values may be secret
	}
	return report
}

// tracer gives each step the notes that were made during it.
type tracer struct {
	mu    sync.Mutex
	steps []ReportStep
	notes []string
}

func (t *tracer) add(step delegate.Step) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if step.Source == "" && step.Number == 0 {
		t.notes = append(t.notes, step.Name+": "+step.Note)
		return
	}
	result := "ok"
	if errors.Is(step.Err, delegate.ErrPass) {
		result = "passed"
	} else if step.Err != nil {
		result = step.Err.Error()
	}
	t.steps, t.notes = append(t.steps, ReportStep{step.Number, step.Name, step.Source, result, step.Took, t.notes}), nil
}

func (t *tracer) finished() []ReportStep {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.steps)
}
