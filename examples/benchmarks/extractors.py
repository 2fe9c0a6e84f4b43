"""Extractors that ``inverse_of`` knows only by probing, beside their recipes where they have one."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import Clip, at_rate, pesq_of, setup, summary, wide_band_speech
from front_ends import USUAL, WITHOUT_RECIPE, band_errors, delay_ms

import torch_stftpr as pr
from torch_stftpr.pipeline.inverse_chain import InverseChain


def probed(make: Callable[[Any], Any], rate: int, like: Clip) -> tuple[InverseChain, float]:
    """The chain, and the seconds that building it took beyond the extractor's own."""
    spent = []

    def timed(x: Any) -> Any:
        start = time.perf_counter()
        features = make(x)
        spent.append(time.perf_counter() - start)
        return features

    start = time.perf_counter()
    chain = pr.inverse_of(timed, sample_rate=rate, like=like.waveform)
    return chain, time.perf_counter() - start - sum(spent)


def another_of_that_voice(clip: Clip, clips: list[Clip]) -> Clip:
    same = [other for other in clips if other.name[:2] == clip.name[:2] and other.name != clip.name]
    return same[0] if same else clip


if __name__ == "__main__":
    clips, _ = setup(__doc__)
    warnings.simplefilter("ignore")
    print("| Features | PESQ | By its recipe | Level, low | Level, high | Delay, ms | Building, s |")
    cases = {name: build for name, build in USUAL.items() if "FCC" not in name} | WITHOUT_RECIPE
    for name, build in cases.items():
        rate, make, *recipe = build()
        speech = [clip._replace(waveform=clip.waveform.cpu()) for clip in at_rate(wide_band_speech(clips), rate)]
        chain, seconds = probed(make, rate, speech[0])
        chains = [chain] * len(speech)
        if "normalised" in chain.found:
            chains = [probed(make, rate, another_of_that_voice(clip, speech))[0] for clip in speech]
        signals = [clip.waveform for clip in speech]
        features = [torch.as_tensor(make(x)) for x in signals]
        sounds = [undo(own, len(x)).flatten() for undo, own, x in zip(chains, features, signals, strict=True)]
        by_recipe = list(map(recipe[0](), features, map(len, signals))) if recipe else None
        cells = [summary(speech, map(pesq_of, speech, own), digits=2) if own else "" for own in (sounds, by_recipe)]
        levels = zip(*(band_errors(x, y, rate) for x, y in zip(signals, sounds, strict=True)), strict=True)
        delays = [delay_ms(x, y, rate) for x, y in zip(signals, sounds, strict=True)]
        cells += [summary(speech, values, partial(max, key=abs)) for values in (*levels, delays)]
        print(f"| {name} | {' | '.join(cells)} | {seconds:.1f} |".replace("all ", ""), flush=True)
