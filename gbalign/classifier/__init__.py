"""A Bayesian kernel classifier.

`inputs` checks the rows, and `kernel` turns them into features. `marginal` integrates the latent values out
of `model`, and `prediction` averages the latent curves over what remains.
"""
