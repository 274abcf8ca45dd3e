"""From detector frames to counts."""
