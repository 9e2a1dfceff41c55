"""The coordinator, its state and its folder."""
