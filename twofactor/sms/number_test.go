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

// The numbers follow libphonenumber's examples of a mobile, each written in the ways of its country.
func TestNumbersAreReadAsEachCountryWritesThem(t *testing.T) {
	for _, c := range []struct {
		region  string
		want    Number
		written []string
	}{
		{"AE", "+971501234567", []string{"050 123 4567", "٠٥٠ ١٢٣ ٤٥٦٧", "00971 50 123 4567", "971501234567+"}},
		{"AR", "+5491123456789", []string{"011 15-2345-6789", "(011) 15 2345 6789", "+54 9 11 2345-6789", "11 15 2345 6789"}},
		{"AT", "+43664123456", []string{"0664/123 456", "+43 (0) 664 / 123456", "+43/664/123456"}},
		{"AU", "+61412345678", []string{"0412 345 678", "+61 (0)412 345 678", "(04) 1234 5678"}},
		{"BD", "+8801812345678", []string{"01812-345678", "০১৮১২-৩৪৫৬৭৮", "+88 01812 345678"}},
		{"BE", "+32470123456", []string{"0470/12.34.56", "+32 (0)470 12 34 56"}},
		{"BR", "+5511961234567", []string{"(11) 96123-4567", "(011) 9 6123-4567", "0 21 11 96123-4567", "+55 (11) 9.6123-4567"}},
		{"BY", "+375294911911", []string{"8 (029) 491-19-11", "+375 (29) 491-19-11"}},
		{"CA", "+15062345678", []string{"506-234-5678", "1 (506) 234-5678", "506·234·5678", "506/234-5678"}},
		{"CH", "+41781234567", []string{"078 123 45 67", "078/123'45'67", "078 123’45’67", "++41 78 123 45 67"}},
		{"CN", "+8613123456789", []string{"131 2345 6789", "（＋８６）１３１－２３４５－６７８９", "0086-13123456789"}},
		{"CO", "+573211234567", []string{"321 1234567", "(+57) 321 123 4567"}},
		{"DE", "+4915123456789", []string{"01512 / 345 67 89", "+49 (01512) 3456789", "(0 15 12) 3 45 67 89", "+ 49 1512–3456789", "+49 [0] 1512 3456789"}},
		{"DK", "+4534412345", []string{"34 41 23 45", "(+45) 3441 2345"}},
		{"EG", "+201001234567", []string{"0100 123 4567", "٠١٠٠١٢٣٤٥٦٧", "+2 0100 123 4567"}},
		{"ES", "+34612345678", []string{"612 34 56 78", "612.345.678", "0034 612345678"}},
		{"FR", "+33612345678", []string{"06 12 34 56 78", "06.12.34.56.78", "+33 (0)6\u202f12\u202f34\u202f56\u202f78", "06/12/34/56/78"}},
		{"GB", "+447400123456", []string{"07400 123 456", "+44 07400 123456", "7400123456"}},
		{"HU", "+36201234567", []string{"06 20/123-4567", "06-20-123-4567", "+36 (20) 123 4567", "06/20/123-4567"}},
		{"ID", "+6281234567890", []string{"0812-3456-7890", "6281234567890"}},
		{"IL", "+972502345678", []string{"050-234-5678", "050־2345678", "972-50-234-5678+"}},
		{"IN", "+918123456789", []string{"081234 56789", "+91-81234-56789", "८१२३४ ५६७८९", "௮௧௨௩௪௫௬௭௮௯", "౮౧౨౩౪౫౬౭౮౯"}},
		{"IR", "+989123456789", []string{"0912 345 6789", "۰۹۱۲۳۴۵۶۷۸۹"}},
		{"IT", "+393123456789", []string{"312 345 6789", "312/3456789", "+39 312.34.56.789"}},
		{"JP", "+819012345678", []string{"090-1234-5678", "０９０ー１２３４ー５６７８", "090ｰ1234ｰ5678", "090(1234)5678", "090・1234・5678"}},
		{"KE", "+254712123456", []string{"0712 123456", "254712123456"}},
		{"KH", "+85591234567", []string{"091 234 567", "០៩១ ២៣៤ ៥៦៧"}},
		{"KR", "+821020000000", []string{"010-2000-0000", "+82-010-2000-0000", "010.2000.0000"}},
		{"MM", "+9592123456", []string{"09 212 3456", "၀၉ ၂၁၂ ၃၄၅၆"}},
		{"MX", "+522221234567", []string{"222 123 4567", "+52 1 222 123 4567", "+5212221234567", "044 222 123 4567", "045 (222) 123-4567", "0052 1 222 123 4567"}},
		{"NG", "+2348021234567", []string{"0802 123 4567", "+234 (0) 802 123 4567"}},
		{"NL", "+31612345678", []string{"06-12345678", "+31(0)6 1234 5678", "0031-6-12345678"}},
		{"PH", "+639051234567", []string{"0905 123 4567", "(+63) 905-123-4567"}},
		{"PL", "+48512345678", []string{"512 345 678", "512-345-678", "(+48) 512 345 678"}},
		{"RU", "+79123456789", []string{"8 (912) 345-67-89", "+7 912 345-67-89", "79123456789"}},
		{"SE", "+46701234567", []string{"070-123 45 67", "+46 (0)70-123 45 67"}},
		{"TH", "+66812345678", []string{"081-234-5678", "๐๘๑ ๒๓๔ ๕๖๗๘"}},
		{"TR", "+905012345678", []string{"0 (501) 234 56 78", "+90 501 234 5678"}},
		{"UA", "+380501234567", []string{"(050) 123-45-67", "+38 (050) 123 45 67", "380501234567"}},
		{"ZA", "+27711234567", []string{"071 123 4567", "+27 (0)71 123 4567"}},
	} {
		for _, text := range c.written {
			if got, err := ParseNumber(text, c.region); got != c.want {
				t.Errorf("%q in %s: got %q, %v; want %q", text, c.region, got, err, c.want)
			}
		}
	}
}
