package sms

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/nyaruka/phonenumbers"
	"golang.org/x/text/width"
)

// Number is a phone number in E.164 form, such as +12025550143.
type Number string

const maxNumberBytes = 128

var (
	e164 = regexp.MustCompile(`^\+[1-9][0-9]{6,14}$`)
	// The 0 in +44 (0)7400 is dialled only from inside the country.
	bracketedTrunk = regexp.MustCompile(`^(\+ *[0-9]{1,3}[ .-]*)\( *0 *\)`)
	// Until 2019, Mexico's mobiles had a 1 after the country code, and 044 or 045 before them at home.
	oldMexican = regexp.MustCompile(`^(?:\+ *52\)?[ .(-]*1|04[45])((?:[ .()-]*[0-9]){10})$`)

	errSeveralNumbers = errors.New("the phone number has an extension or is followed by another; keep one mobile number")
)

// ErrNoSuchNumber means that the digits are no number of any kind in the country that they were read in.
var ErrNoSuchNumber = errors.New("the phone number does not exist in its country's numbering plan; check the country code and the digits")

// ParseNumber reads one mobile number, written in up to 128 bytes as people
// write them: with spaces, brackets, dots, dashes, slashes,
// a 00, +44 (0) or tel: prefix, invisible direction marks, or any script's digits. A number with no
// country code is taken to be in defaultRegion, and refused if that is empty.
//
// It refuses whatever the numbering plan does not list as possibly mobile, and
// satellite networks, since those take no texts or invite toll fraud. The error
// never repeats the number.
func ParseNumber(text, defaultRegion string) (Number, error) {
	if defaultRegion != "" {
		if err := CheckRegion(defaultRegion); err != nil {
			return "", err
		}
	}
	region := strings.ToUpper(defaultRegion)
	text, err := tidyNumber(text)
	if err != nil {
		return "", err
	}
	// 0171/2345678 and 06/12/34/56/78 are one number each, and 0171 2345678/9 is two.
	for i, r := range text {
		if r != '/' {
			continue
		}
		if _, err := readNumber(text[:i], region); err == nil {
			return "", errSeveralNumbers
		}
	}
	return readNumber(text, region)
}

// tidyNumber leaves only digits and punctuation. The library would turn letters
// into digits and drop whatever follows the first number.
func tidyNumber(text string) (string, error) {
	if len(text) > maxNumberBytes {
		return "", fmt.Errorf("the phone number is longer than %d bytes", maxNumberBytes)
	}
	text = strings.TrimSpace(strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(unicode.Cf, r):
			return -1
		case unicode.Is(unicode.Zs, r), r == '\t', r == '’':
			return ' '
		case unicode.Is(unicode.Pd, r), strings.ContainsRune("−ー·・", r): // Japanese keyboards give the long-vowel mark for a dash
			return '-'
		case r == '[':
			return '('
		case r == ']':
			return ')'
		}
		return unicode.ToLower(r)
	}, width.Fold.String(text)))
	// Spreadsheets put an apostrophe before a leading plus or zero.
	text = strings.TrimSpace(strings.TrimPrefix(strings.TrimPrefix(text, "'"), "tel:"))
	// Among right-to-left text, people type the plus last to have it shown first.
	if digits, trailing := strings.CutSuffix(text, "+"); trailing && !strings.Contains(digits, "+") {
		text = "+" + digits
	}
	if text == "" {
		return "", errors.New("the phone number is empty")
	}
	var tidy strings.Builder
	for _, r := range text {
		switch {
		case unicode.IsDigit(r):
			tidy.WriteRune('0' + digitValue(r))
		case r == '+' && strings.Trim(tidy.String(), " (+") == "":
			tidy.Reset()
			tidy.WriteRune(r)
		case r == '\'':
			tidy.WriteRune(' ')
		case strings.ContainsRune(" ().-/", r):
			tidy.WriteRune(r)
		case strings.ContainsRune("+,;#x\r\n", r):
			return "", errSeveralNumbers
		default:
			return "", errors.New("the phone number holds letters or signs; keep one mobile number, with no extension or remark")
		}
	}
	return tidy.String(), nil
}

// digitValue reads a decimal digit of any script. Unicode keeps each script's ten together, from zero.
func digitValue(digit rune) rune {
	first := digit
	for unicode.IsDigit(first - 1) {
		first--
	}
	return (digit - first) % 10
}

// readNumber takes a leading 00 as the plus sign even where the region dials
// abroad otherwise (011 in the US, 0011 in Australia), unless that is ambiguous.
func readNumber(text, region string) (Number, error) {
	asDialled, err := mobileNumber(text, region)
	rest, zeros := strings.CutPrefix(strings.TrimLeft(text, "( "), "00")
	if !zeros {
		return asDialled, err
	}
	withPlus, plusErr := mobileNumber("+"+rest, region)
	switch {
	case err != nil:
		return withPlus, plusErr
	case plusErr == nil && withPlus != asDialled:
		return "", errors.New("the phone number can be read in two ways; begin it with + and the country code")
	}
	return asDialled, nil
}

func mobileNumber(text, region string) (Number, error) {
	if region == "" && !strings.HasPrefix(text, "+") {
		return "", errors.New("the phone number has no country code; begin it with + and the code, or set a default region")
	}
	text = strings.ReplaceAll(text, "/", " ") // the library takes a slash for the start of a second number
	if old := oldMexican.FindStringSubmatch(text); old != nil && (text[0] == '+' || region == "MX") {
		text = "+52 " + old[1]
	}
	parsed, err := phonenumbers.Parse(bracketedTrunk.ReplaceAllString(text, "$1"), region)
	if err != nil || !phonenumbers.IsValidNumber(parsed) {
		return "", ErrNoSuchNumber
	}
	if parsed.GetExtension() != "" {
		return "", errSeveralNumbers
	}
	switch phonenumbers.GetNumberType(parsed) {
	case phonenumbers.MOBILE, phonenumbers.FIXED_LINE_OR_MOBILE:
	case phonenumbers.FIXED_LINE:
		return "", errors.New("the phone number is a landline; use a mobile number")
	default:
		return "", errors.New("the phone number is a premium-rate, shared-cost, toll-free, VoIP or other service number; use a mobile number")
	}
	number := Number(phonenumbers.Format(parsed, phonenumbers.E164))
	switch {
	case !e164.MatchString(string(number)):
		return "", ErrNoSuchNumber
	case number.Region() == "":
		return "", errors.New("the phone number belongs to a satellite or international network; use a mobile number")
	}
	return number, nil
}

// CheckRegion reports whether code is a two-letter region (ISO 3166-1) with a
// known numbering plan. Letter case is ignored.
func CheckRegion(code string) error {
	if len(code) != 2 || !phonenumbers.GetSupportedRegions()[strings.ToUpper(code)] {
		return fmt.Errorf("%q is not a known region; write a two-letter code such as US, GB or DE", code)
	}
	return nil
}

// Region returns the number's two-letter region in upper case, or "" if it has
// none. Regions that share a country code are told apart: +1 876 is JM, not US.
func (n Number) Region() string {
	parsed, err := phonenumbers.Parse(string(n), "")
	if err != nil {
		return ""
	}
	region := phonenumbers.GetRegionCodeForNumber(parsed)
	if CheckRegion(region) != nil {
		return ""
	}
	return region
}

// Masked returns the country code and the last two digits, as in "+1 •••• 43".
// It is safe for a page or a log.
func (n Number) Masked() string {
	parsed, err := phonenumbers.Parse(string(n), "")
	if err != nil || !e164.MatchString(string(n)) {
		return "••••"
	}
	return fmt.Sprintf("+%d •••• %s", parsed.GetCountryCode(), string(n[len(n)-2:]))
}

// national returns the digits after the country code.
func (n Number) national() string {
	parsed, err := phonenumbers.Parse(string(n), "")
	if err != nil {
		return ""
	}
	return phonenumbers.GetNationalSignificantNumber(parsed)
}
