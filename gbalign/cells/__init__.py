"""Batch integration of single cells.

`inputs` turns an AnnData into an embedding, and `sketch` picks the cells to learn from. `fitting` finds the
mode of `model`, which gives each batch a frozen map. `mapping` sends any cells through those maps.
"""
