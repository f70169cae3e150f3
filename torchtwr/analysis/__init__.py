"""Distance spectra, the union bound, information rates, EXIT charts and superimposed constellations."""
