"""Decoders as torch modules: beliefs in; posterior, extrinsic and message beliefs out."""
