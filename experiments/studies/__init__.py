"""What the sampler does for training."""
