"""Scans as files: reading and checking them, and writing maps and tables."""
