"""Cutting a scan to fit: the memory that a solve takes, its slabs, drafts and the forecast."""
