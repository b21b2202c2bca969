"""Before anyone is scanned: what a protocol measures, and which protocol measures it best."""
