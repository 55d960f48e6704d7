"""Short scripts to copy from."""
