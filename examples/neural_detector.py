"""An MLP detector, trained through the decoder with Lightning and swept beside the exact one."""

import pytorch_lightning as pl
import torch
from torch import nn

import torchtwr as twr


class MLPDetector(nn.Sequential):
    def forward(self, observation, prior=None):  # to [frames, symbols, pairs]
        return super().forward(torch.view_as_real(observation.samples)) / observation.noise_variance


torch.manual_seed(0)
link = twr.Link(twr.regular_code(96), "bpsk", twr.FlatChannel(phase_deg=45))
detector = MLPDetector(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 4))
receiver = twr.Receiver(link, "xor", detector=detector, iterations=5)
trainer = pl.Trainer(max_steps=200, default_root_dir="runs/mlp")
trainer.fit(twr.ReceiverTraining(link, receiver, db=(3, 6)))
# A receiver with parameters brings the series "mlp (unweighted)", which has the exact detector.
results = twr.simulate(link, {"mlp": receiver}, [3, 4, 5, 6], "runs/mlp")
print(results.to_pandas()[["curve", "db", "ber", "fer"]], *results.gains, sep="\n")
