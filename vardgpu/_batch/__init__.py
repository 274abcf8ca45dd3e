"""Many scans or big ones: slabs, the memory plan, resuming and workers."""
