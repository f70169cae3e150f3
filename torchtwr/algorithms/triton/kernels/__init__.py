"""The Triton kernels. Arguments in capitals are compiled in, and tensors are contiguous."""
