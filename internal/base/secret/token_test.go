package secret

import (
	"encoding/base64"
	"math/big"
	"testing"
)

func TestEveryBitOfATokenVaries(t *testing.T) {
	var first, varied big.Int
	for i := range 100 {
		raw, err := base64.RawURLEncoding.DecodeString(NewToken())
		if err != nil {
			t.Fatal(err)
		}
		token := new(big.Int).SetBytes(raw)
		if i == 0 {
			first.Set(token)
		}
		varied.Or(&varied, token.Xor(token, &first))
	}
	if want := new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), 256), big.NewInt(1)); varied.Cmp(want) != 0 {
		t.Errorf("only the bits %x vary", &varied)
	}
}
