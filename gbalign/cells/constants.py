"""The constants that shape a fit. `benchmarks.cells.constants` shows what halving and doubling each does."""

# Clusters for each root cell. Fewer blur rare types, and more make noisy landmarks.
CLUSTERS = 1.1
# The share of them in the first round. Wide clusters hold both halves of a population that is still split.
FIRST_CLUSTERS = 0.3
# The assignment kernel's variance, in cluster variances. Overlapping clusters depend less on the seed.
SOFTNESS = 2.25
# The share of an offset that a landmark hides, because displaced cells cross to the next cluster.
HIDDEN = 0.1
# How far a landmark slides when a batch has another make-up, as a share of the variance along the continuum.
SLIDE = 0.01
# Variances grow only on offsets this many times the slides that the clusters' counts predict.
MAKE_UP = 2.5
# A batch with this share of the cells that it should have in a cluster may have only strays there.
SCARCE = 0.15
# The squared distance over which local effects are alike, in squared cluster radii.
LENGTH = 6.0
# The standard errors by which the evidence for an effect must exceed chance before its variance grows.
DOUBT = 2.0
# How far apart, in their own radii, two populations with nothing else to show for it are taken to be one.
REACH = 0.6
# Prototypes for each root cell, which stand for a batch while a starting point is sought.
PROTOTYPES = 2.2
# The times that clusters are drawn afresh, and the updates of the effects on each set.
ROUNDS = 4
UPDATES = 3
