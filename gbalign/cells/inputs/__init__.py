"""Check what users pass, and turn an AnnData into an embedding.

`reading` is the entry, and `checks` converts arrays, batches and labels. For an AnnData, `embedder` takes
a stored embedding, whose axes `axes` checks, or has `pca` compute one. A `projection` takes a query's genes
to those axes: `genes` finds them by name, `expression` tells counts from logarithms, and `depth` normalises.
"""
