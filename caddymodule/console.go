package caddymodule

// Console holds the options for the operators' pages, and for the look of all pages.
type Console struct {
	// The administrators, beside those in the local table.
	Admins Members `json:"admins,omitzero"`
}

func (c *Console) options() block { return block{"admins": c.Admins.parse} }

func (a *App) provisionConsole() (err error) {
	a.config.Admins, err = a.Admins.resolve("admins")
	return err
}
