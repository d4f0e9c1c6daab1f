package osbackend

import (
	"strings"
	"testing"

	"github.com/gatehouse-auth/gatehouse/delegate"
)

func TestAWrongPasswordNamesTheGroupShadowOnlyIfThatFileIsClosed(t *testing.T) {
	for _, closed := range []bool{false, true} {
		b := &Backend{shadowIsClosed: closed}
		err := b.stageError(exitResult{status: 1, stderr: messagePrefix + "Authentication failure\n"}, "authentication", authenticationRefusals)
		if delegate.ReasonOf(err) != delegate.InvalidPassword || strings.Contains(err.Error(), "group shadow") != closed {
			t.Errorf("closed is %t: got %v", closed, err)
		}
	}
}
