// Package e2e tests the built binary, as an operator runs it and as people and
// programs reach it. It holds only tests. One starts like this:
//
//	s := start(t, caddyfile("backend local", `
//		http://wiki.localhost:$PORT {
//			protect
//			reverse_proxy $APP
//		}`))
//	s.addUser("alice", "staff")
//	s.browser().Open(s.fill("http://wiki.localhost:$PORT/")).LogIn("alice", password).Expect(200, seenAs("alice"))
//
// The harness is in server_test.go (the process), client_test.go (requests),
// application_test.go (the upstream) and chromium_test.go (a real browser).
// With GATEHOUSE_SCREENSHOTS set to a directory, the Chromium tests save every
// page there, light and dark, at the widths of a desktop and a phone.
package e2e
