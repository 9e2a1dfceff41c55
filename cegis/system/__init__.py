"""The plant: its variables, input set, conditions, dynamics and closed loop. It reads no files."""
