"""Iterations. They see measurements and a prior, never a geometry, file or device."""
