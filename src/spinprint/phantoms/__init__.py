"""From tissue to noisy signals: training data, and whole scans with their truth."""
