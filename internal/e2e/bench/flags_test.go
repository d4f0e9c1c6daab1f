package bench

import (
	"flag"
	"path/filepath"
	"testing"
	"time"
)

var (
	binary   = flag.String("binary", "../../../gatehouse", "the program to measure")
	rounds   = flag.Int("rounds", 15, "how often each piece of work is measured")
	length   = flag.Duration("length", time.Second, "how long one measurement lasts")
	scale    = flag.Int("scale", 100_000, "the accounts and sessions of a large store, which has ten tokens for each")
	profiles = flag.String("profiles", "", "a directory for a CPU profile of each piece of work")
)

func program(b *testing.B) string {
	path, err := filepath.Abs(*binary)
	must(b, err)
	return path
}
