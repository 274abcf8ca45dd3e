"""What is said of a finished solve: its error bars, and how well it fits."""
