"""Geometry, FED kernels, ray integrals and simulation."""
