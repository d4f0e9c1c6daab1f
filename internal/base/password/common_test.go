package password

import (
	"strings"
	"testing"
)

func TestCommonPasswordsAreKnownAsPeopleVaryThem(t *testing.T) {
	for _, common := range []string{
		"password", "PASSWORD", "Password123!", "12345678", "1qaz2wsx3edc", "Summer2026!", "letmeinletmein", "%%%%%%%%%", "!Zaphod42", "minecraft",
	} {
		if !IsCommon(common, "zaphod") {
			t.Errorf("%q passes", common)
		}
	}
	for _, rare := range []string{"correct horse", "another password", "vq7Lm2xw", "83920-a-571646", "90417352861", "пять синих слонов"} {
		if IsCommon(rare, "zaphod") {
			t.Errorf("%q is turned down", rare)
		}
	}
}

func TestAListMatchesWholeEntriesFromItsFirstToItsLast(t *testing.T) {
	for _, packed := range []string{packedPasswords, packedWords} {
		entries := strings.Fields(unpack(packed))
		for _, entry := range []string{entries[0], entries[len(entries)-1]} {
			if !strings.Contains(commonEntries(), "\n"+entry+"\n") {
				t.Errorf("%q cannot be found", entry)
			}
		}
		if neighbours := entries[1000] + "\n" + entries[1001]; IsCommon(neighbours) {
			t.Errorf("%q is turned down", neighbours)
		}
	}
}

// OWASP ASVS 6.2.4 asks for 3,000 among those that are long enough to be chosen.
func TestEnoughCommonPasswordsAreLongEnoughToMatter(t *testing.T) {
	long := 0
	for common := range strings.FieldsSeq(unpack(packedPasswords)) {
		if len(common) >= 8 {
			long++
		}
	}
	if long < 3000 {
		t.Errorf("only %d have 8 characters", long)
	}
}
