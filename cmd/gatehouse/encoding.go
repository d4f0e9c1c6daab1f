package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
)

// checkEncoding refuses a configuration in UTF-16, which Windows PowerShell writes by
// default. Caddy would report an unknown directive full of zero bytes, before any
// module is asked. With CR alone for line ends, it would see one long line.
func checkEncoding(args []string) error {
	if len(args) == 0 || !slices.Contains([]string{"run", "start", "reload", "validate", "adapt"}, args[0]) {
		return nil
	}
	path := "Caddyfile"
	for i, arg := range args {
		flag, value, joined := strings.Cut(arg, "=")
		if !joined && i+1 < len(args) {
			value = args[i+1]
		}
		if flag == "--config" || flag == "-c" {
			path = value
		}
	}
	// A pipe can be read only once, and Caddy reports a file that cannot be read.
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() { //nolint:gosec // The operator names the file.
		text, _ := os.ReadFile(path) //nolint:gosec // The same.
		if bytes.HasPrefix(text, []byte("\xff\xfe")) || bytes.HasPrefix(text, []byte("\xfe\xff")) {
			return fmt.Errorf("%s is saved as UTF-16, which Caddy cannot read; save it as UTF-8", path)
		}
		if bytes.Count(text, []byte("\r")) > 1 && !bytes.Contains(text, []byte("\n")) && !json.Valid(text) {
			return fmt.Errorf("%s ends its lines with CR alone, which Caddy cannot read; save it with LF or CRLF", path)
		}
	}
	return nil
}
