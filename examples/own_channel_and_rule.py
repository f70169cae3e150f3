"""Rician block fading, and offset min-sum beside sum-product."""

import torch

import torchtwr as twr


class Rician(twr.Channel):
    def unit_gains(self, frames, symbols, generator):  # K = 9
        return 0.9**0.5 + self.normal((frames, self.users, 1), generator, variance=0.1)


def offset_min_sum(incoming):  # LLRs [degree, checks, 1, frames]
    signs, sizes = torch.where(incoming < 0, -1.0, 1.0), incoming.abs()
    least, second = sizes.topk(2, 0, largest=False).values
    return signs * signs.prod(0) * (torch.where(sizes == least, second, least) - 0.4).relu()


link = twr.Link(twr.regular_code(96), "bpsk", Rician())
exact, offset = twr.Receiver(link, "xor"), twr.Receiver(link, "xor", check_rule=offset_min_sum)
results = twr.simulate(link, {"exact": exact, "offset": offset}, [4, 6, 8], "runs/rician")
print(results.required_db("fer", 0.1))
