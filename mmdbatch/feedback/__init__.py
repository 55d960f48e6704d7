"""From what observe() is given, through readings, to one ledger that all ranks hold."""
