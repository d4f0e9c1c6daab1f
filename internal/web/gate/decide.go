package gate

import (
	"context"
	"net/http"

	"github.com/gatehouse-auth/gatehouse/delegate"
	"github.com/gatehouse-auth/gatehouse/internal/auth/admission"
	"github.com/gatehouse-auth/gatehouse/internal/core/site"
)

// Outcome is what one rule made of a request.
type Outcome uint8

// The outcomes. Only Admitted and Public let a request pass.
const (
	Undecided   Outcome = iota // no rule has applied yet
	Admitted                   // the caller may enter
	Public                     // the path is open to all, and the caller stays anonymous
	Challenged                 // the caller must log in, or prove more
	Forbidden                  // the caller may not enter
	Unavailable                // the request could not be checked
)

// Passes reports whether the request may go on to the application.
func (o Outcome) Passes() bool { return o == Admitted || o == Public }

// Decision is what the rules have made of one request so far.
type Decision struct {
	// Outcome is that of the latest rule.
	Outcome Outcome

	// Identity is what the application is told, or nil for an anonymous request.
	Identity *Identity

	// These are from the latest rule that admitted the caller.
	caller *Caller
	rule   *Rule
	req    *site.Request
}

// Decide applies a rule to a request, given each path that the request has had, and
// updates the decision. Unless the outcome passes, Decide has answered the request.
func (g *Gate) Decide(w http.ResponseWriter, r *http.Request, req *site.Request, rule *Rule, d *Decision, paths ...string) Outcome {
	d.Outcome = g.decide(w, r, req, rule, d, paths)
	g.Observe(d.Outcome)
	return d.Outcome
}

func (g *Gate) decide(w http.ResponseWriter, r *http.Request, req *site.Request, rule *Rule, d *Decision, paths []string) Outcome {
	if rule.Preflights && req.Method == http.MethodOptions && IsPreflight(r) {
		return Public
	}
	public := rule.IsPublic(paths...) && (r.URL.RawPath == "" || rule.IsPublic(SegmentedPath(r.URL)))
	caller, err := g.callers.byCookie(r.Context(), req, rule)
	byCredential := caller == nil && err == nil && !public
	if byCredential {
		caller, err = g.callers.byCredential(r, req, rule)
	}
	if req.Authorization != "" && r.Header.Get(authorization) == req.Authorization && rule.Consumes(req.Authorization, byCredential) {
		delete(r.Header, authorization)
	}

	var notAdmitted error
	if err == nil {
		notAdmitted = g.letIn(r, req, rule, d, caller)
	}
	switch {
	case err == nil && notAdmitted == nil:
		return Admitted // on a public path too, since the application has been told who it is
	case public:
		// A user whom the rule would not admit stays anonymous here, or the
		// application might open a session of its own for them.
		return Public
	case err != nil:
		return g.refuseCredential(w, r, req, rule, caller, err)
	}
	return g.refuse(w, r, req, rule, caller, notAdmitted)
}

var errTwoCallers = delegate.Refuse(delegate.NotAuthorized, "the request's cookie and credentials are of two users")

// letIn sets the identity headers of a caller whom the rule admits, or else returns
// why not. All the rules of a request must admit the same caller.
func (g *Gate) letIn(r *http.Request, req *site.Request, rule *Rule, d *Decision, caller *Caller) error {
	if caller != nil && d.caller != nil && caller.Subject() != d.caller.Subject() {
		return errTwoCallers
	}
	if err := g.admit(r.Context(), caller, rule, req); err != nil {
		return err
	}
	d.caller = caller

	// A rule that names its own headers overrides one that does not, in either order.
	if d.Identity == nil || rule.Presentation != nil {
		identity, err := g.presenter.identityOf(r.Context(), rule, caller, req.Origin)
		if err != nil {
			return err
		}
		if d.Identity != nil {
			d.Identity.RemoveHeaders(r.Header)
		}
		identity.SetHeaders(r.Header)
		d.Identity = identity
	}
	d.rule, d.req = rule, req
	return nil
}

// admit judges a caller, who is nil if nobody is logged in. It answers as
// [admission.Door.Admit] does, which decides for every user.
func (g *Gate) admit(ctx context.Context, c *Caller, rule *Rule, req *site.Request) error {
	switch {
	case c == nil:
		if err := rule.Check(delegate.Browser, nil); err != nil && !rule.TakesCredentials() {
			return err
		}
	case rule.Deny.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a deny rule names the token's client or one of its scopes")
	case c.Session != nil:
		// An allow for a client or scope admits no user: any user can consent to those.
		return g.Door.Admit(ctx,
			admission.Applicant{Session: c.Session, Proof: c.Proof, Service: c.Service, Address: req.Address},
			admission.Application{Name: string(req.Origin), Rule: rule})
	case !rule.Allow.includeToken(c):
		return delegate.Refuse(delegate.NotAuthorized, "a client's own token is no user, and no allow rule names the client or one of its scopes")
	case c.Proof.Meets(rule.Need(g.Now)):
		return nil
	}
	return &admission.ProofError{Need: rule.Need(g.Now)}
}
