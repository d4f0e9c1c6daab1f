// Package bench measures the built binary under load on loopback. Run it with
// make bench; docs/performance.md gives the method. Start at gate_test.go.
package bench
