"""The weight of each value, its wrap, and the noise of each slot."""
