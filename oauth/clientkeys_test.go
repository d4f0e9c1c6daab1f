package oauth

import (
	"maps"
	"testing"
	"time"
)

func TestKeySetsThatNobodyAsksForAreForgotten(t *testing.T) {
	now := time.Now()
	is := &Issuer{settings: &settings{config: Config{Now: func() time.Time { return now }}}}
	is.remoteKeys.Store("deleted elsewhere", &remoteKeySet{tried: now.Add(-keySetLife)})
	is.remoteKeys.Store("in use", &remoteKeySet{tried: now.Add(time.Second - keySetLife)})
	is.forgetOldKeySets()
	if left := maps.Collect(is.remoteKeys.Range); len(left) != 1 || left["in use"] == nil {
		t.Errorf("%v are left", left)
	}
}
