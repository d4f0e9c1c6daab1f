package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// compare measures each piece of work in turn, round after round, so that a
// change in the machine's speed touches all alike. It prints medians, and the
// median of each round's ratio to the first piece.
func compare(works ...*work) {
	samples := make([][]sample, len(works))
	for _, w := range works {
		w.run(*length/2, 0) // fills pools and caches
	}
	for round := range *rounds {
		for i := range works {
			i = (i + round) % len(works)
			samples[i] = append(samples[i], works[i].run(*length, 0))
		}
	}
	fmt.Printf("\n%-46s %10s %20s %9s %12s\n", "", "requests/s", "ratio (low to high)", "p99", "server's CPU")
	for i, w := range works {
		of := func(value func(round int) float64) []float64 {
			values := make([]float64, *rounds)
			for round := range values {
				values[round] = value(round)
			}
			slices.Sort(values)
			return values
		}
		median := func(value func(sample) float64) float64 {
			return of(func(round int) float64 { return value(samples[i][round]) })[*rounds/2]
		}
		ratios := of(func(round int) float64 { return samples[i][round].rate / samples[0][round].rate })
		fmt.Printf("%-46s %10.0f %6s (%s to %s) %6.1f ms %9.0f µs\n", w.name,
			median(func(s sample) float64 { return s.rate }),
			ratio(ratios[*rounds/2]), ratio(ratios[0]), ratio(ratios[*rounds-1]),
			median(func(s sample) float64 { return s.p99.Seconds() * 1e3 }),
			median(func(s sample) float64 { return s.cpu.Seconds() * 1e6 }))
	}
	if *profiles != "" {
		for _, w := range works {
			w.profile()
		}
	}
}

func ratio(r float64) string {
	if r < 0.25 {
		return fmt.Sprintf("1/%.1f", 1/r)
	}
	return fmt.Sprintf("%.2f", r)
}

func (w *work) profile() {
	const seconds = 5
	taken := make(chan string, 1)
	go func() {
		defer close(taken)
		taken <- w.server.debug(fmt.Sprintf("profile?seconds=%d", seconds))
	}()
	w.run(seconds*time.Second, 0)
	name := strings.NewReplacer(" ", "-", ",", "").Replace(w.name) + ".pprof"
	must(w.server.b, os.WriteFile(filepath.Join(*profiles, name), []byte(<-taken), 0o600))
}
