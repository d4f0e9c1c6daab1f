package certfile

import (
	"bytes"
	"testing"

	"github.com/gatehouse-auth/gatehouse/internal/testenv"
)

func TestPEMIsReadWithAnyLineEnd(t *testing.T) {
	authority := testenv.NewAuthority(t)
	certificate, key := authority.Issue(t, "localhost")
	for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
		saved := func(text []byte) []byte { return bytes.ReplaceAll(text, []byte("\n"), []byte(end)) }
		config, err := ClientConfig(saved(authority.PEM()), saved(certificate), saved(key))
		if err != nil {
			t.Errorf("with %q: %v", end, err)
		} else if !config.RootCAs.Equal(authority.ClientConfig().RootCAs) || len(config.Certificates) != 1 {
			t.Errorf("with %q, other certificates were read", end)
		}
	}
}
