package session

// Mark returns the number of changes so far. With [Cache.Unchanged] it lets another
// cache follow the store's reports too. Take it before reading.
func (c *Cache) Mark() uint64 { return c.changes.Load() }

// Unchanged reports that an account, or whatever else the store reports on under a
// name, is surely as it was at the mark.
func (c *Cache) Unchanged(name string, mark uint64) bool {
	return c.believes(&entry{slot: c.slot(name), readAt: mark})
}
