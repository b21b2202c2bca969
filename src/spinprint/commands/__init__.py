"""The commands that join scans, the voxel model, the fit and the reports."""
