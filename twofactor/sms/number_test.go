package sms

import (
	"regexp"
	"strings"
	"testing"
)

var readableNumbers = []struct {
	text, region string
	want         Number
}{
	{"+12025550143", "", "+12025550143"},
	{"(202) 555-0100", "US", "+12025550100"},
	{"1.202.555.0199", "us", "+12025550199"},
	{"tel:+1-202-555-0143", "", "+12025550143"},
	{" TEL: +1 202 555 0143\r\n", "DE", "+12025550143"},
	{"\u202a+1\u00a0202\u2011555\u20130143\u202c\u200e", "", "+12025550143"},
	{"\ufeff'+12025550143", "", "+12025550143"},
	{"＋１ ２０２ ５５５ ０１４３", "", "+12025550143"},
	{"+١٢٠٢٥٥٥٠١٤٣", "", "+12025550143"},
	{"+44 (0)7400 123456", "US", "+447400123456"},
	{"(+44) 07400 123456", "", "+447400123456"},
	{"0044 (0) 7400 123456", "", "+447400123456"},
	{"0044 7400 123456", "US", "+447400123456"},
	{"011 44 7400 123456", "US", "+447400123456"},
	{"0011 44 7400 123456", "AU", "+447400123456"},
	{"07400 123456", "GB", "+447400123456"},
	{"447400123456", "GB", "+447400123456"},
	{"01512/3456789", "DE", "+4915123456789"},
	{"+39 (0)312 345 6789", "", "+393123456789"},
}

var refusedNumbers = []struct{ text, region, why string }{
	{" \u200e", "US", "empty"},
	{"202 555 0143", "", "no country code"},
	{"202 555 0143", "UK", "not a known region"},
	{"555 0143", "US", "numbering plan"},
	{"+999 202 555 0143", "", "numbering plan"},
	{"+1 202 555 0143 202 555 0144", "", "numbering plan"},
	{"+1 900 234 5678", "", "premium-rate"},
	{"+1 800 234 5678", "", "toll-free"},
	{"+33 884 01 23 45", "", "shared-cost"},
	{"+44 70 1234 5678", "", "service number"},
	{"+44 20 7946 0123", "", "landline"},
	{"+881 6 1234 5678", "", "satellite"},
	{"+1 202 555 0143 x12", "", "extension"},
	{"+1 202 555 0143 ext. 12", "", "extension"},
	{"tel:+12025550143;ext=12", "", "extension"},
	{"+12025550143, +12025550144", "", "another"},
	{"+12025550143 +12025550144", "", "another"},
	{"+12025550143\n2025550144", "", "another"},
	{"0171 2345678/9", "DE", "another"},
	{"+1 202 555 CALL", "", "letters"},
	{"+12025550143\x00", "", "letters"},
	{"+12025550143" + strings.Repeat(" ", 128), "", "longer"},
}

func TestNumbersAreReadAsDirectoriesHoldThem(t *testing.T) {
	for _, c := range readableNumbers {
		if got, err := ParseNumber(c.text, c.region); got != c.want || err != nil {
			t.Errorf("%q in %q: got %q, %v; want %q", c.text, c.region, got, err, c.want)
		}
	}
}

func TestNumbersThatTakeNoTextAreRefused(t *testing.T) {
	for _, c := range refusedNumbers {
		if got, err := ParseNumber(c.text, c.region); got != "" || err == nil || !strings.Contains(err.Error(), c.why) {
			t.Errorf("%q in %q: got %q, %v; want an error with %q", c.text, c.region, got, err, c.why)
		}
	}
}

func TestRegionAndMask(t *testing.T) {
	for number, want := range map[Number][2]string{
		"+12025550143":  {"US", "+1 •••• 43"},
		"+18762101234":  {"JM", "+1 •••• 34"},
		"+447400123456": {"GB", "+44 •••• 56"},
		"2025550143":    {"", "••••"},
		"":              {"", "••••"},
	} {
		if got := [2]string{number.Region(), number.Masked()}; got != want {
			t.Errorf("%q: got %q, want %q", number, got, want)
		}
	}
	for code, known := range map[string]bool{"US": true, "gb": true, "UK": false, "ZZ": false, "001": false, "": false} {
		if err := CheckRegion(code); (err == nil) != known {
			t.Errorf("CheckRegion(%q) = %v", code, err)
		}
	}
}

func FuzzParseNumber(f *testing.F) {
	regions := []string{"", "US", "GB", "DE", "AU", "IT", "BR", "AR"}
	for i, c := range readableNumbers {
		f.Add(c.text, uint8(i))
	}
	for i, c := range refusedNumbers {
		f.Add(c.text, uint8(i))
	}
	manyDigits := regexp.MustCompile(`[0-9]{4}`)
	f.Fuzz(func(t *testing.T, text string, region uint8) {
		number, err := ParseNumber(text, regions[int(region)%len(regions)])
		if err != nil {
			if number != "" || manyDigits.MatchString(err.Error()) {
				t.Fatalf("a refusal gave %q, %v", number, err)
			}
			return
		}
		if again, err := ParseNumber(string(number), ""); again != number {
			t.Fatalf("%q is read back as %q, %v", number, again, err)
		}
		if !e164.MatchString(string(number)) || number.Region() == "" || manyDigits.MatchString(number.Masked()) {
			t.Fatalf("got %q in %q, masked as %q", number, number.Region(), number.Masked())
		}
	})
}
