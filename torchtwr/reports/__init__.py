"""CSV, plots and TensorBoard."""
