package oauth

import (
	"maps"
	"testing"
	"time"
)

func TestKeySetsThatNobodyAsksForAreForgotten(t *testing.T) {
	now := time.Now()
	clients := &clientRegistry{settings: &settings{config: Config{Now: func() time.Time { return now }}}}
	clients.remoteKeys.Store("deleted elsewhere", &remoteKeySet{tried: now.Add(-keySetLife)})
	clients.remoteKeys.Store("in use", &remoteKeySet{tried: now.Add(time.Second - keySetLife)})
	clients.forgetOldKeySets()
	if left := maps.Collect(clients.remoteKeys.Range); len(left) != 1 || left["in use"] == nil {
		t.Errorf("%v are left", left)
	}
}
