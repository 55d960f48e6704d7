"""Other methods for problem (1.1), which are here to be compared with the ℓ1/2-ADMM."""
