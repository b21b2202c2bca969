"""Random walks, on CPU vector lanes or a GPU, to a stated accuracy. `accuracy.Walk` leads."""
