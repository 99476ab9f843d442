"""Internal: matching, landmarks, similarity maps and local offsets, in NumPy."""
