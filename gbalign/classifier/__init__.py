"""A Bayesian kernel classifier.

`inputs` and `weights` check the data, `rows` centres and scales them, and `kernel` turns them into features.
`marginal` integrates the latent values out of `model`, with one solve of `mode` for each (τ, b), and
`prediction` averages the latent curves over what remains. `posterior` hands `model` to the engine.
"""
