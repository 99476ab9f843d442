"""The weighted Procrustes model, which cells and shapes share.

`mode` aligns weighted landmarks in closed-form steps. `design` frames them for `model`, `sampler` draws from
it, and `posterior` labels the draws in the user's units.
"""
