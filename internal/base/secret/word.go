package secret

import "regexp"

var word = regexp.MustCompile(`(?s)^(.{1,5}|[\pL_]{1,20})$`)

// MayBeAWord reports whether a password can stand in a sentence by chance. Hiding it only
// where it does would give it away, as in "wrong [hidden] for this user".
func MayBeAWord(password string) bool { return word.MatchString(password) }
