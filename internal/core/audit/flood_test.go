package audit

import (
	"fmt"
	"net/netip"
	"testing"
	"time"
)

func TestOneIPv6SubscriberIsOneSource(t *testing.T) {
	var gate floodLimiter
	admits := func(address string) bool {
		return gate.admits(Event{Time: time.Unix(1e9, 0), Kind: LoginRefused, Address: netip.MustParseAddr(address)})
	}
	admitted := 0
	for i := range 200 {
		if admits(fmt.Sprintf("2001:db8::%x", i)) {
			admitted++
		}
	}
	if admitted != perSource.burst || !admits("2001:db8:0:1::1") {
		t.Errorf("%d events of one /64 were recorded, want %d and then one of another", admitted, perSource.burst)
	}
}
