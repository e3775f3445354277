"""What HDF5 and Zarr share: trees of arrays, and the conventions of AnnData, 10x Genomics and loom."""
