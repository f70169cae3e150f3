"""The algorithms, as functions of tensors. Each that has several back ends is an `Op`: see op.py."""
