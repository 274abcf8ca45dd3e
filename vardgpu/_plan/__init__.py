"""What is decided before a solve: its settings, its grid, and the model that they give."""
