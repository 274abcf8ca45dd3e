"""The files that we read: raw frames and what their headers say, with no calibration."""
