// Package api tests that what a release exported still compiles for those who use it.
// It holds only tests.
//
// Each file in testdata is the public API of one release, written as Go declarations
// with no bodies. Unlike the compiler's export data, that is small, can be reviewed,
// and reads the same with every version of Go.
package api
