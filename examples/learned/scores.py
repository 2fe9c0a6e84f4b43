"""Measures of how speech sounds."""

import math
import warnings

import torch
import torchaudio
from pesq import PesqError, pesq
from pystoi import stoi
from torch import Tensor


def perceptual(reference: Tensor, estimate: Tensor, rate: int, extended: bool = False) -> tuple[float, float]:
    """PESQ and STOI, or ESTOI if ``extended``. Each is NaN where its library finds too little speech."""
    pesq_rate = 8000 if rate < 16000 else 16000
    pair = torchaudio.functional.resample(torch.stack([reference, estimate]), rate, pesq_rate).numpy()
    try:
        quality = pesq(pesq_rate, *pair, "nb" if pesq_rate == 8000 else "wb")
    except (PesqError, ValueError):
        quality = math.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return quality, stoi(reference.numpy(), estimate.numpy(), rate, extended)
        except (RuntimeWarning, ValueError):
            return quality, math.nan
