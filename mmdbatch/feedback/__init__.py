"""From the arguments of observe() to a table of residuals and scores, held by every rank."""
