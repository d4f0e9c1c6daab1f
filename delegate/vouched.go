package delegate

import (
	"context"
	"fmt"
)

// Accept runs steps 5 to 7 for a user whom a source has vouched for in some other
// way than by a password, such as another identity provider's token. The caller
// has checked that.
func (p *Pipeline) Accept(ctx context.Context, attempt Attempt, source string, user Properties) (Result, error) {
	result := Result{Source: source, LoginName: user.Username}
	domain, ok := p.domainOf(source)
	if !ok {
		return result, fmt.Errorf("%s is a source of no domain", source)
	}
	var err error
	if result.Properties, err = user.clean(); err != nil {
		return result, fmt.Errorf("source %s: %w", source, err)
	}
	result.Domain, result.Key = domain.Name, result.ID
	return p.complete(ctx, attempt, result)
}
