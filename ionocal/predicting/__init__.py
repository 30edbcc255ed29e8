"""From measurements and a model to predictions, their checks, and refined gains."""
