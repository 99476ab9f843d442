"""Everything that exists only to open what earlier releases stored.

An old pickle names modules that are gone. `modules` stands in for them, and `pickles` turns what they held
into the plain state of format 1. From there, files and pickles alike go through `migrations`.
"""
