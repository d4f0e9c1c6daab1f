package engine

import "github.com/gatehouse-auth/gatehouse/internal/sandbox"

// ScriptStore returns the key-value data that scripts share.
func (e *Engine) ScriptStore() sandbox.Store { return e.state.store.KV() }
