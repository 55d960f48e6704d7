"""A round of an epoch: which samples, in which batches, in what order, on which rank."""
