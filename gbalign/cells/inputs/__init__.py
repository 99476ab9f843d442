"""Check what users pass, and turn an AnnData into an embedding."""
