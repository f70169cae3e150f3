"""From codewords to symbols: constellations, labelings and interleavers."""
