package password

import (
	"strings"
	"testing"
)

const foreignPassword = "pässword 1"

// Each was made by the program that its name begins with.
var foreignHashes = map[string]string{
	"htpasswd":              "$2y$04$b44jH3pI8mUsu0U3odO9Nu7RTObPISx3ripfNet.6A50Bc9JZCKHG",
	"Django PBKDF2":         "pbkdf2_sha256$1000$saltsaltsaltsaltsalt22$hmwaQx66lk9XyWYwytGKp4rcMgNz9GLpjPFBcnHAopo=",
	"Django PBKDF2 SHA-1":   "pbkdf2_sha1$1000$saltsaltsaltsaltsalt22$YlAnPeHD2402Os0PqNEXxIGXWHc=",
	"Django Argon2":         "argon2$argon2id$v=19$m=64,t=2,p=2$OVNWUTBPMW40YWJ2Z01sYXpWVmZLOA$EI2MGMbz/3vXvqmicN04nw",
	"Django bcrypt":         "bcrypt$$2b$04$UnN7XFfCp7CXetFNcvFlsOEftas2sI1GM6MKZ555N8Ib/qCM1VrFu",
	"Werkzeug":              "pbkdf2:sha256:1000$4ujkm87vN4N1EDQj$7fac8ed7dadd5f33dd71e85c6904e0a4577df6e016952614b5a2e4dbe78b71e8",
	"Passlib pbkdf2_sha1":   "$pbkdf2$1000$pvQ.x7h3bk3JOYdQKgXA.A$QQThSvlHuzYe8Ci4HIpTmRLk1Gk",
	"Passlib pbkdf2_sha256": "$pbkdf2-sha256$1000$E2IshVDK.V/rfQ.BcE5JiQ$dN9y7gvuG25Vn0UsSm6zXk0OD6TPn1NT.C0q7pBjk8k",
	"Passlib pbkdf2_sha512": "$pbkdf2-sha512$1000$vhei1DqHEAJAaK2VkvJ.bw$bRFznDWNO0UrZNvsrjN9aX3zr2Wd6kqDaev.XVWMs4qLSVrLciY2Xr8lom/1dzLoJFq9VW2DiXNqAbb9.XETJQ",
	"argon2-cffi I":         "$argon2i$v=19$m=64,t=1,p=1$LHQPReFORkuE2kHmVkNsuA$PjfBDBM0ppmBdoAounKxLQ",
	"argon2-cffi ID":        "$argon2id$v=19$m=64,t=1,p=1$GUoWCztFuVSFdRWlDYYQCw$9wYpMJyL7JDlRQCQGhGXWQ",
	"Python bcrypt":         "$2b$04$8cuCo1ml.aQ4mX12wp5zMOECucU/Dy4aL7iKrtxOREmVJNcPyr6i.",
	"hashlib, as PHC":       "$pbkdf2-sha256$i=1000,l=32$8PHy8/T19vf4+fr7/P3+/w$uHRDnj1pGfx3hUId5sIEZfiPE0rBTJhLp/8gpTkzCjo",
}

// These are from the tests of ASP.NET Core Identity, for "my password".
var aspNetHashes = []string{
	"AAABAgMEBQYHCAkKCwwNDg+ukCEMDf0yyQ29NYubggHIVY0sdEUfdyeM+E1LtH1uJg==",
	"AQAAAAAAAAD6AAAAEAhftMyfTJylOlZT+eEotFXd1elee8ih5WsjXaR3PA9M",
	"AQAAAAEAACcQAAAAEAABAgMEBQYHCAkKCwwNDg+yWU7rLgUwPZb1Itsmra7cbxw2EFpwpVFIEtP+JIuUEw==",
	"AQAAAAIAAAAyAAAAEOMwvh3+FZxqkdMBz2ekgGhwQ4B6pZWND6zgESBuWiHw",
}

func wantOnly(t *testing.T, encoded, right string) Foreign {
	t.Helper()
	hash, err := ParseForeign(encoded)
	if err != nil {
		t.Fatalf("%s: %v", encoded, err)
	}
	for _, password := range []string{right, "", right + " ", right[1:], encoded, right + "\x00", right + "\x00" + right} {
		if ok, err := hash.Verify(t.Context(), password); err != nil || ok != (password == right) {
			t.Errorf("%s with %q: got %t, %v", encoded, password, ok, err)
		}
	}
	return hash
}

func TestOtherProgramsHashesAreReadAndRenewedInTheirOwnForm(t *testing.T) {
	check := func(encoded, password string) {
		renewed, err := wantOnly(t, encoded, password).Rehash(t.Context(), "another password")
		if err != nil || len(renewed) != len(encoded) || encoded[0] != 'A' && renewed[:7] != encoded[:7] {
			t.Errorf("%s became %s, %v", encoded, renewed, err)
		}
		wantOnly(t, renewed, "another password")
	}
	for _, encoded := range foreignHashes {
		check(encoded, foreignPassword)
	}
	for name, prefixes := range map[string]string{"htpasswd": "{bcrypt} {CRYPT} {BLF-CRYPT}", "argon2-cffi ID": "{argon2} {ARGON2} {ARGON2I} {ARGON2ID}"} {
		for prefix := range strings.FieldsSeq(prefixes) {
			check(prefix+foreignHashes[name], foreignPassword)
		}
	}
	for _, encoded := range aspNetHashes {
		check(encoded, "my password")
	}
}

func TestAnUnknownWeakOrCostlyHashIsNotRead(t *testing.T) {
	key, bcrypted := strings.Repeat("A", 43), foreignHashes["htpasswd"]
	for _, encoded := range []string{
		"", "plain text", "5f4dcc3b5aa765d61d8327deb882cf99", "$6$salt$" + key, "{noop}x", bcrypted + "x", bcrypted[:59],
		strings.Replace(bcrypted, "$04$", "$16$", 1), strings.Replace(bcrypted, "2y", "2x", 1),
		"$argon2d$v=19$m=64,t=1,p=1$c2FsdA$" + key, "$argon2id$v=16$m=64,t=1,p=1$c2FsdA$" + key,
		"$argon2id$v=19$m=262145,t=1,p=1$c2FsdA$" + key, "$argon2id$v=19$m=64,t=0,p=1$c2FsdA$" + key,
		"$argon2id$v=19$m=64,t=1,p=257$c2FsdA$" + key, "$argon2id$v=19$m=64,t=1,p=1$c2FsdA$AAAA",
		"pbkdf2_sha256$1000$salt$", "pbkdf2_sha256$1000$salt$AA==", "pbkdf2_md5$1000$salt$" + key + "=",
		"pbkdf2_sha256$0$salt$" + key + "=", "pbkdf2_sha256$10000001$salt$" + key + "=", "pbkdf2_sha1$5000001$salt$" + key + "=",
		"AQAAAAIAAAAyAAAAEOMwvh3+FZxqkdMBz2ekgGg=", "AQAAAAIAAAAy/////+Mwvh3+FZxqkdMBz2ekgGg=",
	} {
		if _, err := ParseForeign(encoded); err == nil {
			t.Errorf("%q was read", encoded)
		}
	}
}

func FuzzAForeignHashIsReadOrRefused(f *testing.F) {
	for _, encoded := range foreignHashes {
		f.Add(encoded)
	}
	f.Add(aspNetHashes[1])
	f.Fuzz(func(t *testing.T, encoded string) {
		if hash, err := ParseForeign(encoded); (hash == nil) == (err == nil) {
			t.Errorf("got %v, %v", hash, err)
		}
	})
}
