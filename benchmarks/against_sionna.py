"""The headline ratios over Sionna's eager decoders, on one thread. `make bench` runs this."""

from torchtwr.cli import main

main(["bench", "--backend", "native", "--only", "ldpc", "--only", "bcjr", "--only", "viterbi"])
