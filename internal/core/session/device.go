package session

import "strings"

// Order matters: most browsers also claim to be the ones after them.
var (
	browserMarks = [][2]string{{"Edg", "Edge"}, {"OPR/", "Opera"}, {"Firefox/", "Firefox"}, {"FxiOS/", "Firefox"},
		{"Chrome/", "Chrome"}, {"CriOS/", "Chrome"}, {"Safari/", "Safari"}}
	systemMarks = [][2]string{{"iPhone", "iPhone"}, {"iPad", "iPad"}, {"Android", "Android"}, {"Windows", "Windows"},
		{"CrOS", "ChromeOS"}, {"Mac OS X", "macOS"}, {"Linux", "Linux"}}
)

// DeviceName says which browser sent a User-Agent header, in enough words for
// people to tell their own devices apart.
func DeviceName(userAgent string) string {
	find := func(marks [][2]string, prefix, otherwise string) string {
		for _, mark := range marks {
			if strings.Contains(userAgent, mark[0]) {
				return prefix + mark[1]
			}
		}
		return otherwise
	}
	return find(browserMarks, "", "A browser") + find(systemMarks, " on ", "")
}
