"""From datasets as people have them to a feature matrix and targets."""
