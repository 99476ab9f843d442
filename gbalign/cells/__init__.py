"""Batch integration.

`inputs` and `study` read cells and their design. `integration` sketches them, and `fitting` finds the mode of
`model`: from a `start`, it alternates `landmarks`, a solve, and `variances`. The result is a `reference`,
whose `maps` are applied by `mapping`, and to which `query` aligns new samples. `uncertainty` carries the
posterior to cells, `bridge` declares it to the engine, and `conditions` measures effects.
"""
