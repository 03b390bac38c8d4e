"""Labels: index sets, the matching of keys, and how labels follow expressions.

pandas is imported inside the functions that need it, so that models without tables never load it.
"""
