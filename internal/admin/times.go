package admin

import (
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

const day = 24 * time.Hour

// ParseLength reads a length of time such as 90m, 7d or forever. Empty text is zero.
func ParseLength(text string) (time.Duration, error) {
	compact := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	switch number, inDays := strings.CutSuffix(compact, "d"); {
	case compact == "":
		return 0, nil
	case compact == "forever":
		return oauth.Forever, nil
	case inDays:
		if days, err := strconv.ParseUint(number, 10, 16); err == nil {
			return time.Duration(days) * day, nil
		}
	}
	length, err := time.ParseDuration(compact)
	if err != nil || length < 0 {
		return 0, invalid("%.40q is not a length of time. Write one such as 90s, 15m, 12h or 30d.", text)
	}
	return length, nil
}

// FormatLength undoes [ParseLength].
func FormatLength(length time.Duration) string {
	switch {
	case length == 0:
		return ""
	case length == oauth.Forever:
		return "forever"
	case length%day == 0:
		return strconv.Itoa(int(length/day)) + "d"
	case length%time.Hour == 0:
		return strings.TrimSuffix(length.String(), "0m0s")
	case length%time.Minute == 0:
		return strings.TrimSuffix(length.String(), "0s")
	}
	return length.String()
}

// ParseTime reads a date, a date and time, or how long ago, as in 90m or 7d. A time
// with no zone is in the given one. Empty text is the zero time.
func ParseTime(text string, now time.Time, zone *time.Location) (time.Time, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := ParseLength(text); err == nil && ago >= 0 {
		return now.Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), zone); err == nil {
			return t, nil
		}
	}
	return time.Time{}, invalid("%.40q is not a time. Write one such as 2027-03-01, 2027-03-01T09:30, or 24h or 7d for that long ago.", text)
}
