"""The files of the single-cell commands.

`reading` tells a path's format, and has `cell_ranger` or `tables` turn it into an AnnData. `batches` names
the samples in ``obs``, `joining` makes one AnnData of them, `metadata` adds a table's columns to it, and
`writing` stores the results.
"""
