"""Capacities and bottlenecks of flow networks.

`graph` and `measurements` read the user's network and flows, and `problem` frees them of units. `sampler`
draws from `model` across minimum cuts, and `posterior` labels the draws in the user's units.
"""
