"""The weighted Procrustes model, which cells and shapes share.

`mode` aligns weighted landmarks in closed-form steps, and `design` frames them for `model`. `sampling` hands
that model to the engine, with its `coordinates` for NUTS and its own sampler, `laplace`. Both rest on the
Hessian in `curvature`. `posterior` labels the draws, once `frame` has put them in the user's units.
"""
