"""The voxel's equation: from tissue to signals. It knows no file and no estimator."""
