"""The vocoder's options in a stream. They read ahead in the open frames, and so add no delay."""

import torch
from torch import Tensor

from ..vocoder.finish import Finish

# The share of its votes that a mel keeps from one frame to the next.
_MEMORY = 0.99


class Finishing:
    """The state of a ``finish`` on one stream of amplitudes ``like`` these."""

    def __init__(self, finish: Finish, like: Tensor) -> None:
        self.finish = finish
        self.last = like[:, :0]  # the two frames that a next one's vote needs
        self.peak = like.new_zeros(len(like), 1, 1)
        self.votes = like.new_zeros(len(like), 2)
        self.past = like.new_zeros(len(like), 0)  # the last samples that were finished
        self.position = 0  # of the first of those

    def hear(self, amplitude: Tensor) -> None:
        """Count the votes of the frames that were just opened."""
        frames = torch.cat([self.last, amplitude], 1)
        self.last = frames[:, -2:]
        self.peak = self.peak.maximum(amplitude.amax((1, 2), keepdim=True))
        self.votes = self.votes * _MEMORY ** amplitude.shape[1] + self.finish.votes(frames, self.peak)

    def finished(self, samples: Tensor, ahead: Tensor) -> Tensor:
        """The next ``samples``, changed. Those ``ahead`` of them need not be final."""
        sound = torch.cat([self.past, samples], 1)
        result = self.finish(torch.cat([sound, ahead], 1), self.position, self.votes)
        result = result[:, self.past.shape[1] : sound.shape[1]]
        self.past = sound[:, -self.finish.reach :]
        self.position += sound.shape[1] - self.past.shape[1]
        return result
