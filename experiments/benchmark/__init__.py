"""Quality, time and memory of the sampler itself."""
