package textfile

import "testing"

func TestTextIsReadInItsCharsetOrNotAtAll(t *testing.T) {
	for _, c := range []struct{ data, charset, want string }{
		{"müller", "", "müller"},
		{"\ufeffmüller", "iso-8859-1", "müller"},
		{"müller", "utf8mb4", "müller"},
		{"m\xfcller \x80", "Windows-1252", "müller €"},
		{"m\xfcller", "ISO-8859-1", "müller"},
		{"miller", "ISO-8859-1", "miller"},
		{"m\x00\xfc\x00", "utf-16le", "mü"},
		{"\xfe\xff\x00m\x00\xfc", "utf-16", "mü"},
		{"\xff\xfem\x00\xfc\x00", "", "mü"},

		{"m\xfcller", "", ""},
		{"m\xfcller", "utf-8", ""},
		{"\ufeffm\xfcller", "", ""},
		{"m\xfcller", "cp850", ""},
		{"müller", "ISO-8859-1", ""},
		{"m\x82", "shift_jis", ""},
		{"\xff\xfem\x00\x00\xd8l\x00", "", ""},
	} {
		if got, err := FromCharset([]byte(c.data), c.charset); string(got) != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%q as %q: got %q, %v", c.data, c.charset, got, err)
		}
	}
}

func TestJSONThatWouldBeAlteredIsRefused(t *testing.T) {
	for text, want := range map[string]bool{
		`"m\u00fcller ü"`: true, `"\ud83d\uDE00"`: true, `"CORP\\udc01"`: true, `"\ud7ff"`: true,
		"\"m\xfcller\"": false, `"m\udcfcller"`: false, `"\ud83d"`: false, `"\ud83d\u0041"`: false, `"\\\uDCFC"`: false,
	} {
		if err := CheckJSON([]byte(text)); (err == nil) != want {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
