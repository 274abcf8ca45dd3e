"""Survey a scan once, solve a piece, finish a result."""
