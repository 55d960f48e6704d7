"""From features to the factors that the solvers see."""
