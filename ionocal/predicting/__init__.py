"""From cleaned measurements and a model to predictions, by way of a few knots in time."""
