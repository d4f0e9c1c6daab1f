package twofactor

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp"
)

func rfcKey(length int) []byte { return []byte(strings.Repeat("1234567890", 7)[:length]) }

// The figures are those of RFC 6238, appendix B.
func TestRFC6238Vectors(t *testing.T) {
	devices := []TOTP{{rfcKey(20), SHA1, 8, 30}, {rfcKey(32), SHA256, 8, 30}, {rfcKey(64), SHA512, 8, 30}}
	for seconds, codes := range map[int64][3]string{
		59:          {"94287082", "46119246", "90693936"},
		1111111109:  {"07081804", "68084774", "25091201"},
		1111111111:  {"14050471", "67062674", "99943326"},
		1234567890:  {"89005924", "91819424", "93441116"},
		2000000000:  {"69279037", "90698825", "38618901"},
		20000000000: {"65353130", "77737706", "47863826"},
	} {
		for i, device := range devices {
			if step, err := device.Match(codes[i], time.Unix(seconds, 0), 0); err != nil || step != seconds/30 {
				t.Errorf("%s at %d: step %d, %v", device.Algorithm, seconds, step, err)
			}
			if _, err := device.Match(codes[(i+1)%3], time.Unix(seconds, 0), 1); !errors.Is(err, ErrWrongCode) {
				t.Errorf("%s at %d took another algorithm's code: %v", device.Algorithm, seconds, err)
			}
		}
	}
}

func TestMatchReadsCodesAsTheyAreTyped(t *testing.T) {
	device := TOTP{rfcKey(20), SHA1, 6, 30}
	for code, right := range map[string]bool{
		"287082": true, "287 082": true, "\t287-082\r\n": true, "\u200e287\u202f082": true, "２８７０８２": true,
		"": false, "28708": false, "2870820": false, "287o82": false,
	} {
		if _, err := device.Match(code, time.Unix(59, 0), 1); (err == nil) != right {
			t.Errorf("%q: %v", code, err)
		}
	}
}

func TestMatchRefusesAKeyThatAnyoneCouldKnow(t *testing.T) {
	for _, device := range []TOTP{{}, {nil, SHA1, 6, 30}, {rfcKey(15), SHA1, 6, 30}, {rfcKey(20), "MD5", 6, 30}, {rfcKey(20), SHA1, 1, 30}} {
		if _, err := device.Match("328482", time.Unix(0, 0), 1); err == nil || errors.Is(err, ErrWrongCode) {
			t.Errorf("%+v: %v", device, err)
		}
	}
}

func TestURLSurvivesAwkwardNames(t *testing.T) {
	device := NewTOTP()
	link := device.URL("R&D: Corp", "zoë+1/x?")
	key, err := otp.NewKeyFromURL(link)
	if err != nil {
		t.Fatal(err)
	}
	got := []string{key.Issuer(), key.AccountName(), key.Secret(), key.Algorithm().String(), key.Digits().String()}
	if want := []string{"R&D  Corp", "zoë+1/x?", device.KeyText(), "SHA1", "6"}; !slices.Equal(got, want) || strings.Contains(link, "+") {
		t.Errorf("%s reads as %q, want %q", link, got, want)
	}
}

func TestRecoveryCodes(t *testing.T) {
	hashes := map[string]bool{}
	for _, code := range NewRecoveryCodes() {
		hash := HashRecoveryCode(code)
		hashes[string(hash)] = true
		misread := strings.NewReplacer("0", "O", "1", "l", "-", " ").Replace(strings.ToUpper(code))
		if hash == nil || !slices.Equal(hash, HashRecoveryCode(misread)) || HashRecoveryCode(code[1:]) != nil {
			t.Errorf("%q and %q do not hash as they should", code, misread)
		}
	}
	if len(hashes) != 10 || HashRecoveryCode("123456") != nil || HashRecoveryCode("") != nil {
		t.Errorf("got %d distinct codes, or took something else for one", len(hashes))
	}
}
