package store

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func openKV(t *testing.T) (KV, time.Time) {
	s := open(t, testenv.NewStore(t))
	t.Cleanup(func() { _ = s.Close() })
	return s.KV(), time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
}

func TestParallelIncrementsEachGetTheirOwnCount(t *testing.T) {
	kv, now := openKV(t)
	counts := make([]int64, 50)
	var calls sync.WaitGroup
	for i := range counts {
		calls.Go(func() { counts[i], _ = kv.Increment(t.Context(), "n", 1, now, time.Time{}) })
	}
	calls.Wait()
	slices.Sort(counts)
	for i, count := range counts {
		if count != int64(i+1) {
			t.Fatalf("got %v", counts)
		}
	}
}

func TestACounterExpiresWhenItsFirstIncrementSaid(t *testing.T) {
	kv, start := openKV(t)
	for _, step := range []struct {
		after  time.Duration
		before string
		want   int64
	}{{0, "", 1}, {time.Hour - time.Millisecond, "1", 2}, {time.Hour, "", 1}} {
		now := start.Add(step.after)
		if got, err := kv.Get(t.Context(), "n", now); got != step.before || err != nil {
			t.Errorf("after %s it reads %q, %v", step.after, got, err)
		}
		if got, err := kv.Increment(t.Context(), "n", 1, now, now.Add(time.Hour)); got != step.want || err != nil {
			t.Errorf("after %s it counts %d, %v", step.after, got, err)
		}
	}
}

func TestOnlyWholeNumbersCount(t *testing.T) {
	kv, now := openKV(t)
	for value, counts := range map[string]bool{"41": true, `"41"`: false, "1.5": false, "9223372036854775807": false} {
		if err := kv.Set(t.Context(), "n", value, now, time.Time{}); err != nil {
			t.Fatal(err)
		}
		if got, err := kv.Increment(t.Context(), "n", 1, now, time.Time{}); (err == nil) != counts || counts && got != 42 {
			t.Errorf("%s + 1 = %d, %v", value, got, err)
		}
	}
}

func TestAFullStoreKeepsItsEntriesUntilTheyExpire(t *testing.T) {
	kv, now := openKV(t)
	kv.limit = 3
	later := now.Add(time.Hour)
	for i, expires := range []time.Time{{}, later, later} {
		if err := kv.Set(t.Context(), strconv.Itoa(i), "1", now, expires); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := kv.Increment(t.Context(), "more", 1, now, later); err == nil {
		t.Error("a fourth entry was taken")
	}
	if got, err := kv.Increment(t.Context(), "1", 1, now, later); got != 2 {
		t.Errorf("an existing counter gave %d, %v", got, err)
	}
	if err := kv.Set(t.Context(), "more", "1", later, time.Time{}); err != nil {
		t.Error(err)
	}
	if err := kv.Delete(t.Context(), "more"); err != nil {
		t.Error(err)
	}
	if left, err := all(t.Context(), kv.store, scanOne[string], `SELECT name FROM script_entries`); !slices.Equal(left, []string{"0"}) {
		t.Errorf("the table holds %v, %v", left, err)
	}
}
