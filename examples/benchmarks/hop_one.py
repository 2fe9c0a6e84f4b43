"""The paper's algorithms on recordings: quality, time, and what completion gains."""

import warnings

from common import clips, excerpt, griffin_lim, quality, setup, speech, times, with_noise

import torch_stftpr as pr

recordings, device = setup(__doc__)
hermite = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)).to(device)
gauss = pr.STFTMagnitude(pr.FractionalGaussWindows(6, 4, 32, dt=0.25)).to(device)
partitioned, least_squares = pr.PartitionedInversion(hermite), pr.LeastSquaresInversion(hermite)

short, long = (hermite(excerpt(recordings, length)) for length in (64000, 640000))
other = pr.PartitionedInversion(hermite)  # A module keeps the tables of one length.
peer = griffin_lim(excerpt(recordings, 64000))
seconds = times({"short": lambda: partitioned(short), "long": lambda: other(long), "peer": peer}, rounds=7)
print(
    f"Algorithm 2, 4 s: {seconds['short'] * 1e3:.0f} ms, {seconds['short'] / seconds['peer']:.2f} x the time of GL-32"
)
print(f"ten times the length: {seconds['long'] / seconds['short']:.1f} x the time")

for invert in (pr.SummedInversion(gauss), partitioned, least_squares):
    print(f"{type(invert).__name__:<24}", quality((x, invert(invert.spec(x))) for x, _ in recordings.values()))
pairs = ((x, least_squares(with_noise(hermite(x), 0.01))) for x in clips(recordings, 2))
print("least squares, 1 % noise", quality(pairs))

warnings.simplefilter("ignore", pr.CoverageWarning)
for degrees in ([10], [0, 10]):
    spec = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)).to(device)
    for rounds in (0, 30):
        invert = pr.LeastSquaresInversion(spec, completion_rounds=rounds)
        print(
            f"speech, {degrees}, {rounds} rounds:",
            quality((x[:32000], invert(spec(x[:32000]))) for x in speech(recordings)),
        )
