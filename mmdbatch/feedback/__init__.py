"""From what observe() is given, through readings, to observations that all ranks hold."""
