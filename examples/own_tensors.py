"""BICM-ID and MMSE detection on tensors of your own."""

import torch

import torchtwr as twr

torch.manual_seed(0)
code, qam = twr.ConvolutionalCode(["23", "35"], 252), twr.Constellation("16qam", "msew")
link = twr.Link(code, qam, interleave=True)
messages = torch.randint(2, (64, 2, 1, link.k))  # [frames, users, codewords, k]
x, n0 = link.transmit(messages), 0.05
y = x[:, 0] + x[:, 1] + n0**0.5 * torch.randn_like(x[:, 0])
llr = twr.Receiver(link, "xor", outer_iterations=10)(twr.Observation(y, [1, 1], n0)).message
bicm_ber = ((llr < 0) != messages[:, 0] ^ messages[:, 1]).float().mean()

bpsk, labels = twr.Constellation("bpsk"), torch.randint(2, (64, 2, 100))
taps = torch.tensor([[1, 0.4, 0.2], [0.8j, -0.3j, 0.1j]])  # [users, taps]
y = torch.conv1d(bpsk.points[labels], taps.flip(1)[None], padding=2)[:, 0]
heard = twr.Observation(y + n0**0.5 * torch.randn_like(y), taps, n0)
pairs = twr.MMSEDetector([bpsk, bpsk], per_user=True)(heard).argmax(-1)
mmse_ser = (pairs != labels[:, 0] + 2 * labels[:, 1]).float().mean()
print(f"BICM-ID: BER {bicm_ber:.2e}. MMSE: symbol error rate {mmse_ser:.2e}.")
