package caddymodule

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

// services are the ways in that can be switched off.
var services = []delegate.Service{delegate.Browser, delegate.Basic, delegate.PasswordGrant, delegate.Console, delegate.Registry}

// checkService returns a check that a name is one of the given services.
func checkService(among ...delegate.Service) func(string) error {
	return func(name string) error {
		if !slices.Contains(among, delegate.Service(name)) {
			return fmt.Errorf("%q is not one of the services %s", name, strings.Trim(fmt.Sprint(among), "[]"))
		}
		return nil
	}
}

func servicesNamed(names []string, among ...delegate.Service) ([]delegate.Service, error) {
	named := make([]delegate.Service, len(names))
	for i, name := range names {
		named[i] = delegate.Service(name)
	}
	return named, checkAll("disable_services", names, checkService(among...))
}
