"""The algorithms, as functions of tensors. Each has a torch and a native back end."""
