"""From objects to counts."""
