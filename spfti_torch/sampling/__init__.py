"""Which slots to measure."""
