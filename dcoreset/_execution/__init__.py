"""Running the tree on Dask: the graph, checkpoints, checks of the workers and progress."""
