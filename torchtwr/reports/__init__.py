"""CSV, plots and TensorBoard, and the run that keeps them up to date."""
