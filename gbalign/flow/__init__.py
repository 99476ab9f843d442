"""Capacities and bottlenecks of flow networks.

`graph` and `measurements` read the user's network and flows, `load` keeps the rows at capacity, and `problem`
frees them of units. `posterior` hands `model` to the engine, which runs `sampler` across minimum cuts.
"""
