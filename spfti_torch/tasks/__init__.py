"""Work on files: one conversion, one simulation, and many of them in process or on Dask."""
