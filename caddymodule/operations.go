package caddymodule

// Operations are the options for running an installation.
type Operations struct{}

func (*Operations) options() block { return block{} }

func (*App) provisionOperations() error { return nil }
