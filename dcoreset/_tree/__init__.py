"""The nodes of the tree, its three steps, and what it asks of an objective."""
