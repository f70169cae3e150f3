"""Training weighted receivers with Lightning."""
