"""Training receivers with Lightning."""
