"""Held-out checks, the errors to expect, and the verdict."""
