package oauth_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse-auth/gatehouse/oauth"
)

func withQuickKeys(c *oauth.Config) { c.Keys.Signing, c.TokenFormat = []string{"ES256"}, oauth.JWT }

// node returns a second issuer on the same store, whose clock is off by some time.
func (b *rig) node(skew time.Duration) *rig {
	other := *b
	other.reload(func(c *oauth.Config) { c.Now = func() time.Time { return b.now().Add(skew) } })
	return &other
}

func (b *rig) currentKeys() (ids []string) {
	keys, err := b.Keys(b.t.Context())
	b.must(err)
	for _, key := range keys {
		if key.State == "current" && key.Use == "sig" {
			ids = append(ids, key.ID)
		}
	}
	return ids
}

func TestAKeyThatAnotherNodeHasJustMadeIsKnownAtOnce(t *testing.T) {
	key := newECKey()
	b := newRig(t, withQuickKeys, app("app", func(c *oauth.Client) { c.JWKS = keySet(key) }))
	user, other := b.loggedIn("alice"), b.node(0)
	for _, use := range []func(tokens object){
		func(tokens object) { b.verified(tokens.text("access_token")) },
		func(tokens object) {
			b.post("/introspection", "app", "token", tokens.text("access_token")).Expect(200, `"active":true`)
		},
		func(object) {
			keys := other.published().Keys
			ours := keys[slices.IndexFunc(keys, func(k jose.JSONWebKey) bool { return k.Use == "enc" })]
			b.code(user, "app", "request", b.encryptedTo(ours, b.sign(key, object{})))
		},
	} {
		b.published()
		b.must(other.RotateKeys(t.Context(), oauth.RotateEmergency))
		use(other.json(other.ownToken("app")))
	}
}

func TestANodeWhoseClockIsBehindMakesNoSecondKey(t *testing.T) {
	b := newRig(t, withQuickKeys)
	behind := b.node(-5 * time.Second)
	b.must(b.RotateKeys(t.Context(), oauth.RotateEmergency))
	b.wait(time.Second)
	signedWith := b.header(behind.json(behind.ownToken("app")).text("access_token")).KeyID
	b.wait(time.Minute)
	if current := b.currentKeys(); !slices.Equal(current, []string{signedWith}) {
		t.Errorf("the keys in use are %v, want only %s", current, signedWith)
	}
}

func TestNodesThatRotateAtOnceAgreeOnOneKey(t *testing.T) {
	b := newRig(t, withQuickKeys)
	nodes := []*rig{b, b.node(0), b.node(0), b.node(0)}
	var rotations sync.WaitGroup
	for i, node := range nodes {
		rotations.Go(func() {
			if err := node.RotateKeys(t.Context(), []oauth.Rotation{oauth.RotateNow, oauth.RotateEmergency}[i%2]); err != nil {
				t.Error(err)
			}
		})
	}
	rotations.Wait()
	for _, node := range nodes {
		if current := node.currentKeys(); len(current) != 1 || !slices.Equal(current, b.currentKeys()) {
			t.Errorf("one node uses %v and another %v", current, b.currentKeys())
		}
	}
}

func TestAChangeToAClientReachesAnotherNodeWithinASecond(t *testing.T) {
	b := newRig(t)
	other := b.node(0)
	added, err := b.AddClient(t.Context(), oauth.Client{Metadata: oauth.Metadata{GrantTypes: []string{oauth.GrantClientCredentials}}})
	b.must(err)
	token := other.json(other.ownToken(added.ID, "client_secret", added.Secret)).text("access_token")
	_, err = b.RotateClientSecret(t.Context(), added.ID)
	b.must(err)
	b.wait(time.Second)
	other.ownToken(added.ID, "client_secret", added.Secret).Expect(401)

	b.must(b.DeleteClient(t.Context(), added.ID))
	b.wait(time.Second)
	if _, err := other.Verify(t.Context(), token); err == nil {
		t.Error("a deleted client's token is valid")
	}
}
