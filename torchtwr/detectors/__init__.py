"""Detectors: samples, channel state and priors in; an extrinsic belief per symbol out."""
