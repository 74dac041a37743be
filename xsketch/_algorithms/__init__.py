"""The algorithms that the driver chooses among, one in each file or folder."""
