"""The passes over a table that the functions and the command line share."""
