package oauth_test

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"time"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

func TestOpaqueTokensAreStoredInTheOrderOfTheirIssue(t *testing.T) {
	store := new(orderStore)
	b := newRig(t, func(c *oauth.Config) { store.Store, c.Store = c.Store, store })
	for range 20 {
		b.wait(time.Millisecond)
		b.ownToken("app").Expect(200)
	}
	if len(store.hashes) != 20 || !slices.IsSortedFunc(store.hashes, bytes.Compare) {
		t.Errorf("the store got %x", store.hashes)
	}
}

type orderStore struct {
	oauth.Store
	hashes [][]byte
}

func (s *orderStore) SaveTokens(ctx context.Context, i oauth.Issuance) error {
	s.hashes = append(s.hashes, i.Access.Hash)
	return s.Store.SaveTokens(ctx, i)
}
