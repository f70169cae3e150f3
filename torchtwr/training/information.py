"""The loss of a constellation: how far the information that its receiver can use falls short."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchtwr._util.labels import from_llr
from torchtwr.analysis.exit import gaussian_prior, true_labels
from torchtwr.link.frames import Frames
from torchtwr.ops.demapping import marginalise
from torchtwr.receivers.receiver import Receiver

# The information per bit that the decoder feeds back, at the points of an EXIT chart.
PRIOR_LEVELS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
# In bits per bit: how much worse than the worst a case may be, and still count.
SOFTNESS = 0.01


def detector_information(receiver: Receiver, frames: Frames, generator: torch.Generator) -> Tensor:
    """Bits per coded bit out of the detector, [levels, frames]: at each prior level if there is feedback."""
    mapping = receiver.mapping
    classes = marginalise(receiver.detect(frames.observation), mapping.members, exact=mapping.exact)
    labels, found = true_labels(mapping, frames.codewords), []
    for level in PRIOR_LEVELS if receiver.outer_iterations > 1 else PRIOR_LEVELS[:1]:
        priors = mapping.to_detector(gaussian_prior(labels, mapping.q, level, generator))
        beliefs = mapping.to_decoder(classes, priors)
        log_probs = (from_llr(beliefs) if mapping.q == 2 else beliefs).log_softmax(-1)
        found.append(1 + log_probs.gather(-1, labels[..., None]).flatten(1).mean(1) / math.log(mapping.q))
    return torch.stack(found)


def shortfall(information: Tensor, targets: Mapping[str, Tensor]) -> Tensor:
    """A soft maximum. Without feedback it is over the frames, since the worst phases decide the FER.

    With feedback it is over the levels, of the gap below the lowest of the targets' EXIT curves.
    """
    gaps = 1 - information[0]
    if len(information) > 1:
        gaps = (torch.stack(list(targets.values())).amin(0) if targets else 1) - information.mean(1)
    return SOFTNESS * ((gaps / SOFTNESS).logsumexp(0) - math.log(len(gaps)))
