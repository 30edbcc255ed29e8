"""The GPflow model and kernel, its likelihood, and the search for kernel, wind and noise."""
