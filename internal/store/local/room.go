package local

// SetFull leaves every node without room, however much is deleted, or gives the room back.
func (c faults) SetFull(on bool) {
	c.lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes.all {
		n.full = on
	}
	c.blocks.reviewAll()
}

// SetBacklogged has the NameNode copy no block, as when it has hours of other copies to make first.
func (c faults) SetBacklogged(on bool) {
	c.lock()
	defer c.mu.Unlock()
	c.blocks.backlogged = on
	c.blocks.reviewAll()
}
