"""Modules that find the gains and the noise variance from the samples."""
