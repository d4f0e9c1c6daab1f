// Package placeholder resolves the values of options when a configuration is loaded:
// it expands {env.NAME} and {file.PATH}, and reads the files that options name.
package placeholder

import (
	"crypto/x509"
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse-auth/gatehouse/internal/base/certfile"
	"github.com/gatehouse-auth/gatehouse/internal/base/textfile"
)

var configPlaceholder = regexp.MustCompile(`\{(env|file)\.([^{}]+)\}`)

// Expand resolves {env.NAME} and {file.PATH} in the value of an option. Other
// braces stay, because passwords and filters hold them. A placeholder that
// yields nothing is an error, and no error repeats the value.
//
// Caddy's own replacer will not do: it reads an unreadable file as empty, and
// it cuts the last byte of a UTF-16 line ending.
func Expand(option, value string) (string, error) {
	var failure error
	expanded := configPlaceholder.ReplaceAllStringFunc(value, func(placeholder string) string {
		kind, name, _ := strings.Cut(placeholder[1:len(placeholder)-1], ".")
		resolved, err := resolvePlaceholder(kind, name)
		if err != nil && failure == nil {
			failure = fmt.Errorf("%s: %w", option, err)
		}
		return resolved
	})
	return expanded, failure
}

// ExpandAll is [Expand] for each value of a list.
func ExpandAll(option string, values []string) ([]string, error) {
	expanded := make([]string, len(values))
	for i, value := range values {
		var err error
		expanded[i], err = Expand(option, value)
		if err != nil {
			return nil, err
		}
	}
	return expanded, nil
}

// In reports whether a value holds a placeholder, and so can be checked only once the
// configuration is loaded.
func In(value string) bool { return configPlaceholder.MatchString(value) }

func resolvePlaceholder(kind, name string) (string, error) {
	if kind == "env" {
		// An environment file saved on Windows leaves a carriage return behind.
		value := strings.TrimRight(os.Getenv(name), "\r\n")
		if value == "" {
			return "", fmt.Errorf("the environment variable %s is empty or not set; set it for the Caddy process", name)
		}
		return value, nil
	}
	data, err := os.ReadFile(name) //nolint:gosec // The operator names the file.
	if err != nil {
		return "", fmt.Errorf("%w; the file must be readable by the user that runs Caddy", err)
	}
	value := textfile.Line(data)
	switch {
	case value == "":
		return "", fmt.Errorf("the file %s is empty", name)
	case strings.ContainsAny(value, "\r\n\x00") || !utf8.ValidString(value):
		return "", fmt.Errorf("the file %s must hold one line of UTF-8 text", name)
	case strings.TrimSpace(value) != value:
		// A password may hold such a space, but `echo secret > file` on Windows adds one.
		caddy.Log().Named("gatehouse").Warn("the text in " + name + " begins or ends with a space, which counts as part of it")
	}
	return value, nil
}

// ReadFile reads the file that an option names. It returns nil with no error only if the
// path is empty.
func ReadFile(option, path string) ([]byte, error) {
	path, err := Expand(option, path)
	if err != nil || path == "" {
		return nil, err
	}
	data, err := os.ReadFile(path) //nolint:gosec // the operator names the file
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w; the file must be readable by the user that runs Caddy", option, err)
	case len(data) == 0:
		return nil, fmt.Errorf("%s: the file %s is empty", option, path)
	}
	return data, nil
}

// ReadAuthorities reads a ca_file. With no path it returns nil, which means the system's
// authorities.
func ReadAuthorities(path string) (*x509.CertPool, error) {
	data, err := ReadFile("ca_file", path)
	if err != nil {
		return nil, err
	}
	config, err := certfile.ClientConfig(data, nil, nil)
	if err != nil {
		return nil, err
	}
	return config.RootCAs, nil
}
