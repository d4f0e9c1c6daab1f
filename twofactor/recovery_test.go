package twofactor

import "testing"

// With fewer than 112 bits, OWASP ASVS 6.5.2 would ask for a password hash.
func TestRecoveryCodesAreRandomEnoughForAPlainHash(t *testing.T) {
	seen := map[[2]int]bool{}
	for range 200 {
		for _, code := range NewRecoveryCodes() {
			for place, symbol := range NormalizeCode(code) {
				seen[[2]int{place, int(symbol)}] = true
			}
		}
	}
	if bits := len(seen) / 32 * 5; bits < 112 {
		t.Errorf("a code has about %d bits", bits)
	}
}
