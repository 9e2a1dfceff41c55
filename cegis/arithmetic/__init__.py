"""Numbers and bounds behind one interface, `Algebra`. It knows nothing of plants or files."""
