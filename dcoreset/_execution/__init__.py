"""Running the tree on Dask: the graph, progress, checkpoints and clusters."""
