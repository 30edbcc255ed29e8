"""Designs, low-rank priors, posteriors and linear algebra. It knows nothing of files or nights."""
