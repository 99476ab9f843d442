"""Alignment and statistics of landmark shapes.

`inputs` checks the specimens. `model` completes them (`imputation`), slides their semilandmarks (`sliding`)
and superimposes them (`space`). `statistics` compares the aligned shapes.
"""
