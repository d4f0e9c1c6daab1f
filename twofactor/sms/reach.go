package sms

import (
	"slices"
	"strings"
)

// A Router is a [Sender] that needs the user's phone provider.
type Router interface {
	// Reaches is false for a provider for which Send would return [ErrNoProvider].
	Reaches(provider string) bool
}

// Reaches reports whether a sender can text the users of a phone provider, which may be "".
func Reaches(sender Sender, provider string) bool {
	router, ok := sender.(Router)
	return !ok || router.Reaches(provider)
}

// Reaches implements [Router].
func (c Chain) Reaches(provider string) bool {
	return slices.ContainsFunc(c, func(sender Sender) bool { return Reaches(sender, provider) })
}

func (s *smtpSender) Reaches(provider string) bool {
	_, ok := s.gateways[providerKey(provider)]
	return ok
}

func (s *httpSender) Reaches(provider string) bool {
	provider = strings.TrimSpace(provider)
	return !s.needsProvider || provider != "" && len(provider) <= maxProviderBytes
}
