"""The files that we write: results, scans, checkpoints and exports."""
