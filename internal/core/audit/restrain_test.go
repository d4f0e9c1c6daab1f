package audit

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestRepeatedWarningIsHeldBackAndCounted(t *testing.T) {
	var log strings.Builder
	now := time.Unix(1e9, 0)
	logger := Restrain(slog.New(slog.NewTextHandler(&log, nil)), func() time.Time { return now })
	for i := range 1000 {
		logger.With("try", i).Warn("refused")
	}
	logger.Error("another")
	now = now.Add(perMessage.every)
	logger.Warn("refused")
	if got := log.String(); strings.Count(got, "\n") != 102 || !strings.Contains(got, "another") || !strings.HasSuffix(got, "omitted=900\n") {
		t.Errorf("got:\n%s", got)
	}
}

func TestWarningsThatAllDifferAreHeldBackToo(t *testing.T) {
	var log strings.Builder
	logger := Restrain(slog.New(slog.NewTextHandler(&log, nil)), func() time.Time { return time.Unix(1e9, 0) })
	for i := range 1000 {
		logger.Warn("no user " + strconv.Itoa(i))
	}
	if lines := strings.Count(log.String(), "\n"); lines != maxMessages+perMessage.burst {
		t.Errorf("got %d lines", lines)
	}
}
