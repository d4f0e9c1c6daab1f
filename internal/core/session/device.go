package session

import (
	"strings"

	"github.com/gatehouse-auth/gatehouse/internal/base/messages"
)

// Order matters: most browsers also claim to be the ones after them.
var (
	browserMarks = [][2]string{{"Edg", "Edge"}, {"OPR/", "Opera"}, {"Firefox/", "Firefox"}, {"FxiOS/", "Firefox"},
		{"Chrome/", "Chrome"}, {"CriOS/", "Chrome"}, {"Safari/", "Safari"}}
	systemMarks = [][2]string{{"iPhone", "iPhone"}, {"iPad", "iPad"}, {"Android", "Android"}, {"Windows", "Windows"},
		{"CrOS", "ChromeOS"}, {"Mac OS X", "macOS"}, {"Linux", "Linux"}}
)

// DeviceName says which browser sent a User-Agent header, in enough words for
// people to tell their own devices apart.
func DeviceName(userAgent string) messages.Message {
	find := func(marks [][2]string) string {
		for _, mark := range marks {
			if strings.Contains(userAgent, mark[0]) {
				return mark[1]
			}
		}
		return ""
	}
	switch browser, system := find(browserMarks), find(systemMarks); {
	case browser != "" && system != "":
		return messages.New("browser.on_system", "Browser", browser, "System", system)
	case browser != "":
		return messages.Verbatim(browser)
	case system != "":
		return messages.New("browser.unknown_on_system", "System", system)
	}
	return messages.New("browser.unknown")
}
