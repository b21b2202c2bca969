"""The stored dictionary: its Zarr store and index, how they are written, read and exported."""
