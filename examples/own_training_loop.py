"""Trains min-sum weights in a loop of your own, and saves them for `torchtwr run`."""

import sys

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torchtwr

CHANGES = ["code.n=100", "curves.jcnc.algorithm=max-log", "curves.jcnc.iterations=5"]

experiment = torchtwr.load_experiment("quickstart", CHANGES)
link, receiver = torchtwr.build_modules(experiment, "jcnc", learn={"tanner": "per-iteration"})
optimizer = torch.optim.Adam(receiver.parameters(), lr=0.03)
generator = torch.Generator().manual_seed(0)

for step in range(60):
    frames = link(128, 7.5, generator)  # 128 fresh frames at Eb/N0 = 7.5 dB
    llr = receiver(frames.observation).message
    loss = binary_cross_entropy_with_logits(-llr, frames.xor_message.float())
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step}: loss {loss.item():.4f}")

torchtwr.save_weights(receiver, sys.argv[1] if len(sys.argv) > 1 else "own.safetensors")
