"""The inverses of other tools' features. Each recipe takes the argument names and the defaults of its tool.

A recipe returns a module that takes the arguments of ``SpectrogramInversion.forward``, and features in the
layout that the tool returns. Its ``options``, such as ``n_iter``, ``hold_phase`` and ``stereo``, go to the inversion.
It also takes those arguments of its tool that change nothing for us.
"""

import math
from typing import Any

import torch

from .core import checks
from .core.plausibility import Expected
from .core.warning import warn
from .frontends.description import MEL_OPTIONS, SPECTROGRAM_OPTIONS, FrontEnd
from .frontends.filterbanks import kaldi_filters, mel_filters
from .frontends.named_windows import kaldi_window, scipy_window
from .frontends.recipe import recipe
from .pipeline.feature_stages import (
    Affine,
    AsSilence,
    BelowFloor,
    FeatureStage,
    FromLog,
    PickRows,
    PositiveHalf,
    Power,
    from_levels,
)
from .pipeline.inverse_chain import Layout
from .pipeline.one_window import SCALES, nepers_per_unit
from .pipeline.waveform_stages import Crop, Deemphasis
from .solvers.settings import Settings

__all__ = [
    "audio_diffusion",
    "hifi_gan",
    "kaldi_fbank",
    "librosa_mel",
    "riffusion",
    "scipy_spectrogram",
    "tacotron",
    "whisper",
]

# How far below its floor a clipped value of Tacotron's is taken to lie, in its decibels.
_BELOW_FLOOR = 20.0
# The logarithms of the floors: float32's eps in Kaldi, and 1e-5 in HiFi-GAN.
_KALDI_FLOOR = math.log(2**-23)
_HIFI_GAN_FLOOR = math.log(1e-5)
# Its mel of a sound within ±1 stays below this.
_HIFI_GAN_CEILING = 4.0
# No sound within ±1 has a mean over its log mel's bands that is higher than that of white noise by more than this.
_ABOVE_WHITE = 0.35


def _unstandardise(mean: Any, std: Any, rows: int) -> list[FeatureStage]:
    """The step that undoes ``(x - mean) / (2·std)``, for numbers or for a value for each of the ``rows``."""
    means, stds = (torch.as_tensor(x, dtype=torch.float64, device="cpu").flatten() for x in (mean, std))
    if not ({len(means), len(stds)} <= {1, rows} and means.isfinite().all() and ((stds > 0) & stds.isfinite()).all()):
        raise ValueError(
            f"mean and std of kaldi_fbank must be finite, std above 0, and each a number or {rows} of them, but are "
            f"{mean!r} and {std!r}. Pass what the features were normalised with."
        )
    if len(means) == len(stds) == 1:
        return [] if (means, stds) == (0, 0.5) else [Affine(2 * float(stds), float(means))]
    return [Affine(2 * stds.expand(rows), means.expand(rows))]


@recipe(MEL_OPTIONS)
def kaldi_fbank(
    *,
    blackman_coeff: float = 0.42,
    channel: int = -1,
    dither: float = 0.0,
    energy_floor: float = 1.0,
    frame_length: float = 25.0,
    frame_shift: float = 10.0,
    high_freq: float = 0.0,
    htk_compat: bool = False,
    low_freq: float = 20.0,
    min_duration: float = 0.0,
    num_mel_bins: int = 23,
    preemphasis_coefficient: float = 0.97,
    raw_energy: bool = True,
    remove_dc_offset: bool = True,
    round_to_power_of_two: bool = True,
    sample_frequency: float = 16000.0,
    snip_edges: bool = True,
    subtract_mean: bool = False,
    use_energy: bool = False,
    use_log_fbank: bool = True,
    use_power: bool = True,
    vtln_high: float = -500.0,
    vtln_low: float = 100.0,
    vtln_warp: float = 1.0,
    window_type: str = "povey",
    mean: Any = 0.0,
    std: Any = 0.5,
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes ``torchaudio.compliance.kaldi.fbank``, whose features are ``(..., frame, mel)``.

    The sound comes back at the level that went in, which for Kaldi itself is that of 16-bit integers. Frames of zeros
    are taken for padding, and are silent.

    Args:
        blackman_coeff: the constant term of the Blackman window.
        channel: changes nothing here.
        dither: changes nothing here. The noise comes back with the sound.
        energy_floor: changes nothing here.
        frame_length: the length of the window, in milliseconds.
        frame_shift: the time between frames, in milliseconds.
        high_freq: where the filters end, in Hz; at or below 0, counted from Nyquist.
        htk_compat: the energy is the last column, and not the first.
        low_freq: where the filters begin, in Hz.
        min_duration: changes nothing here.
        num_mel_bins: the number of filters.
        preemphasis_coefficient: the coefficient of the pre-emphasis, or 0 for none.
        raw_energy: changes nothing here.
        remove_dc_offset: changes nothing here. An offset that was removed is lost.
        round_to_power_of_two: whether a frame was padded to such a size.
        sample_frequency: the sample rate, in Hz.
        snip_edges: whether only whole frames were kept.
        subtract_mean: whether each band's mean was taken out. That is refused, since the means are lost.
        use_energy: whether one column holds the energy.
        use_log_fbank: whether the features are logarithms.
        use_power: whether the filters were applied to squares.
        vtln_high: the upper cutoff of the warp, in Hz; below 0, counted from Nyquist.
        vtln_low: the lower cutoff of the warp, in Hz.
        vtln_warp: the factor of the warp.
        window_type: ``"povey"``, ``"hanning"``, ``"hann"``, ``"sine"``, ``"hamming"``, ``"rectangular"`` or
            ``"blackman"``.
        mean: the mean in AST's ``(fbank - mean) / (2·std)``: a number, or one for each band.
        std: the deviation in that formula. For a plain ``(fbank - mean) / std``, pass half of it.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    if subtract_mean:
        raise ValueError(
            "the level of every band must be known, but subtract_mean=True took it out. Add the means back to the "
            "features, and drop subtract_mean."
        )
    rate = checks.positive("sample_frequency", sample_frequency)
    size = checks.integer("frame_length in samples", int(rate * frame_length * 0.001), 2)
    hop = checks.integer("frame_shift in samples", int(rate * frame_shift * 0.001))
    n_fft = 2 ** (size - 1).bit_length() if round_to_power_of_two else size
    high = high_freq if high_freq > 0 else high_freq + rate / 2
    vtln = vtln_warp, vtln_low, vtln_high if vtln_high >= 0 else vtln_high + rate / 2
    settings = Settings(
        n_fft,
        hop,
        power=2 if use_power else 1,
        win_length=size,
        window_fn=lambda length: kaldi_window(window_type, length, blackman_coeff),
        center=False,
        filterbank=kaldi_filters(rate, n_fft, num_mel_bins, low_freq, high, vtln),
        sample_rate=rate,
    )
    before = _unstandardise(mean, std, num_mel_bins + use_energy)
    expected = None  # Normalised features may be anything.
    if not before:
        expected = Expected("Kaldi", _KALDI_FLOOR, centred=0.5) if use_log_fbank else Expected("Kaldi", 0)
    if use_energy:
        before.append(PickRows(slice(num_mel_bins) if htk_compat else slice(1, num_mel_bins + 1)))
    if use_log_fbank:
        before.append(AsSilence(tolerance=0.01))
    # Kaldi's window stands at the start of its frame, and ours in the middle.
    early = (n_fft - size) // 2 + (0 if snip_edges else size // 2 - hop // 2)
    extra = n_fft - size if snip_edges else n_fft - hop + hop // 2
    after = [Crop(early, extra - early), Deemphasis(preemphasis_coefficient)]
    layout = Layout(num_mel_bins + use_energy, frames_first=True)
    return FrontEnd(settings, layout, "log" if use_log_fbank else "linear", before, after, expected)


@recipe(
    MEL_OPTIONS,
    idle="chunk_length dither padding padding_value padding_side return_attention_mask n_samples nb_max_frames device "
    "feature_extractor_type processor_class",
)
def whisper(
    n_mels: int = 80,
    *,
    feature_size: int | None = None,
    sampling_rate: int = 16000,
    hop_length: int = 160,
    n_fft: int = 400,
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes Whisper's ``log_mel_spectrogram``, or ``WhisperFeatureExtractor``.

    The features are ``(..., mel, frame)``. They are padded to 30 seconds, so pass ``length`` to the call.

    Args:
        n_mels: the number of filters: 80, or 128 from large-v3 on.
        feature_size: the same, by the name that ``transformers`` gives it.
        sampling_rate: the sample rate, in Hz.
        hop_length: the samples between frames.
        n_fft: the samples in a frame.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    rows = n_mels if feature_size is None else feature_size
    filters = mel_filters(sampling_rate, n_fft, rows, high=8000)
    settings = Settings(n_fft, hop_length, power=2, center=False, filterbank=filters, sample_rate=sampling_rate)
    # Its frames are centred, and the last is dropped.
    after = [Crop(n_fft // 2, n_fft // 2 - hop_length)]
    return FrontEnd(settings, Layout(rows), "log10", [Affine(4, -4)], after, Expected("Whisper", -1.5, span=2))


@recipe(MEL_OPTIONS, idle="num_freq segment_size fmax_for_loss")
def hifi_gan(
    n_fft: int = 1024,
    num_mels: int = 80,
    sampling_rate: int = 22050,
    hop_size: int = 256,
    win_size: int = 1024,
    fmin: float = 0,
    fmax: float | None = 8000,
    center: bool = False,
    *,
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes HiFi-GAN's ``mel_spectrogram``, whose features are ``(..., mel, frame)``.

    The defaults are those of its ``config_v1.json``. BigVGAN and VITS share the function, but not these settings: VITS
    and BigVGAN v2 need ``fmax=None``.

    Args:
        n_fft: the samples in a frame.
        num_mels: the number of filters.
        sampling_rate: the sample rate, in Hz.
        hop_size: the samples between frames.
        win_size: the samples of the window.
        fmin: where the filters begin, in Hz.
        fmax: where the filters end, in Hz; ``None`` for Nyquist.
        center: whether the frames were centred, besides the padding that it always adds.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    filters = mel_filters(sampling_rate, n_fft, num_mels, fmin, fmax)
    settings = Settings(
        n_fft, hop_size, power=1, win_length=win_size, center=center, filterbank=filters, sample_rate=sampling_rate
    )
    pad = (n_fft - hop_size) // 2
    white = math.sqrt(math.pi / 4) * float(settings.window.norm()) * n_fft / sampling_rate
    loudest = math.log(white) + _ABOVE_WHITE
    expected = Expected("HiFi-GAN", _HIFI_GAN_FLOOR, _HIFI_GAN_CEILING, centred=0.5, loudest=loudest)
    return FrontEnd(settings, Layout(num_mels), "log", after=[Crop(pad, pad)], expected=expected)


def _tacotron_samples(name: str, samples: int | None, other: str, ms: float | None, rate: int) -> int | None:
    """A size that Tacotron takes in ``samples`` or, failing that, in ``ms``."""
    if ms is None:
        return samples
    implied = int(ms / 1000 * rate)
    if samples not in (None, implied):
        warn(f"tacotron takes {name}={samples}, and not {other}={ms}. For that, pass {name}=None.")
    return implied if samples is None else samples


@recipe(
    MEL_OPTIONS,
    idle="allow_clipping_in_normalization power griffin_lim_iters rescale rescaling_max trim_silence trim_fft_size "
    "trim_hop_size trim_top_db clip_mels_length max_mel_frames silence_threshold",
)
def tacotron(
    *,
    sample_rate: int = 22050,
    n_fft: int = 2048,
    hop_size: int | None = 275,
    win_size: int | None = 1100,
    frame_shift_ms: float | None = None,
    frame_length_ms: float | None = None,
    num_freq: int | None = None,
    use_lws: bool = False,
    num_mels: int = 80,
    fmin: float = 55,
    fmax: float | None = 7600,
    magnitude_power: float = 2.0,
    preemphasize: bool = True,
    preemphasis: float = 0.97,
    ref_level_db: float = 20,
    min_level_db: float = -100,
    signal_normalization: bool = True,
    symmetric_mels: bool = True,
    max_abs_value: float = 4.0,
    pad_mode: str = "constant",
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes Tacotron's scaled decibels ``(..., mel, frame)``.

    The defaults are the ``hparams`` of Rayhane Mama's Tacotron-2. Keith Ito's Tacotron has a scale from 0 to 1, and
    other sizes and filters too. The guide to features has its line.

    Args:
        sample_rate: the sample rate, in Hz.
        n_fft: the samples in a frame.
        hop_size: the samples between frames; ``None`` to take them from ``frame_shift_ms``.
        win_size: the samples of the window; ``None`` to take them from ``frame_length_ms``, or else ``n_fft``.
        frame_shift_ms: the time between frames, in milliseconds.
        frame_length_ms: the length of the window, in milliseconds.
        num_freq: the bins of a frame. If it is given, it must be ``n_fft // 2 + 1``.
        use_lws: whether the lws package made the frames. That is refused, since it has its own window and padding.
        num_mels: the number of filters.
        fmin: where the filters begin, in Hz.
        fmax: where the filters end, in Hz; ``None`` for Nyquist.
        magnitude_power: the exponent of the spectrogram. Its decibels are ``20·log10`` of the mel, whatever that is.
        preemphasize: whether there was pre-emphasis.
        preemphasis: the coefficient of the pre-emphasis.
        ref_level_db: what was subtracted from the decibels.
        min_level_db: the lowest of them.
        signal_normalization: whether they were then scaled.
        symmetric_mels: whether they were scaled to ``±max_abs_value``, or else from 0 to it.
        max_abs_value: the top of that scale. Louder values were clipped, and come back too quiet.
        pad_mode: how the signal was padded: ``"constant"`` in Tacotron-2, and ``"reflect"`` in Keith Ito's.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    hop_size = _tacotron_samples("hop_size", hop_size, "frame_shift_ms", frame_shift_ms, sample_rate)
    win_size = _tacotron_samples("win_size", win_size, "frame_length_ms", frame_length_ms, sample_rate)
    if hop_size is None:
        raise ValueError("tacotron needs a hop, but hop_size and frame_shift_ms are both None. Pass one of them.")
    if num_freq not in (None, n_fft // 2 + 1):
        raise ValueError(f"num_freq of tacotron must fit n_fft={n_fft}, but is {num_freq}. Pass the matching n_fft.")
    if use_lws:
        raise ValueError("tacotron undoes librosa's STFT, but use_lws is true. Give inverse_of its melspectrogram.")
    filters = mel_filters(sample_rate, n_fft, num_mels, fmin, fmax)
    settings = Settings(
        n_fft,
        hop_size,
        power=magnitude_power,
        win_length=win_size,
        pad_mode=pad_mode,
        filterbank=filters,
        sample_rate=sample_rate,
    )
    before: list[FeatureStage] = []
    expected = Expected("Tacotron", min_level_db - ref_level_db, centred=0.5)
    if signal_normalization:
        lowest = -max_abs_value if symmetric_mels else 0
        slope = -min_level_db / (checks.positive("max_abs_value", max_abs_value) - lowest)
        before += [Affine(slope, min_level_db - slope * lowest), BelowFloor(min_level_db, _BELOW_FLOOR)]
        expected = Expected("Tacotron", lowest, max_abs_value, centred=0.1)
    before.append(Affine(1 / 20, ref_level_db / 20))
    return FrontEnd(
        settings, Layout(num_mels), "log10", before, [Deemphasis(preemphasis)] if preemphasize else [], expected
    )


@recipe(MEL_OPTIONS, idle="dtype")
def librosa_mel(
    *,
    sr: float = 22050,
    n_fft: int = 2048,
    hop_length: int | None = 512,
    win_length: int | None = None,
    window: Any = "hann",
    center: bool = True,
    pad_mode: str = "constant",
    power: float = 2.0,
    n_mels: int = 128,
    fmin: float = 0.0,
    fmax: float | None = None,
    htk: bool = False,
    norm: str | float | None = "slaney",
    scale: str = "linear",
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes ``librosa.feature.melspectrogram``, whose features are ``(..., mel, frame)``.

    Args:
        sr: the sample rate, in Hz.
        n_fft: the samples in a frame.
        hop_length: the samples between frames; ``None`` for a quarter of the window.
        win_length: the samples of the window; by default ``n_fft``.
        window: a name, a tuple, a function or the samples.
        center: whether the frames were centred.
        pad_mode: ``"constant"``, ``"reflect"`` or ``"edge"``.
        power: the exponent of the spectrogram.
        n_mels: the number of filters.
        fmin: where the filters begin, in Hz.
        fmax: where the filters end, in Hz; by default at Nyquist.
        htk: whether they follow HTK's scale, or else Slaney's.
        norm: how each filter was normalised: ``"slaney"``, ``None``, or the order of a norm.
        scale: ``"db"`` after ``power_to_db`` at power 2, or ``amplitude_to_db`` at power 1. With ``ref=np.max`` the
            level is lost. Also ``"log"`` or ``"log10"``.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    settings = Settings(
        n_fft,
        (win_length or n_fft) // 4 if hop_length is None else hop_length,
        power=power,
        win_length=win_length,
        window_fn=lambda length: scipy_window(window, length),
        center=center,
        pad_mode="replicate" if pad_mode == "edge" else pad_mode,
        filterbank=mel_filters(sr, n_fft, n_mels, fmin, fmax, htk, norm),
        sample_rate=sr,
    )
    return FrontEnd(settings, Layout(n_mels), scale, expected=Expected("librosa", centred=0.1))


@recipe(SPECTROGRAM_OPTIONS)
def scipy_spectrogram(
    fs: float = 1.0,
    window: Any = ("tukey", 0.25),
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Any = "constant",
    return_onesided: bool = True,
    scaling: str = "density",
    axis: int = -1,
    mode: str = "psd",
    *,
    scale: str = "linear",
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes ``scipy.signal.spectrogram``, whose ``Sxx`` is ``(..., freq, frame)``.

    Its default frames hardly overlap, so no method gets much back from them. Use ``noverlap`` of half a frame or more.

    Args:
        fs: the sample rate, in Hz.
        window: a name, a tuple or the samples.
        nperseg: the samples of the window; by default 256.
        noverlap: the samples that two frames share; by default an eighth of the window.
        nfft: the size to which a frame was padded.
        detrend: changes nothing here. A trend that was removed is lost.
        return_onesided: whether the negative frequencies were left out.
        scaling: ``"density"`` or ``"spectrum"``.
        axis: the axis of time in the signal, which must be -1.
        mode: ``"psd"`` or ``"magnitude"``.
        scale: ``"log"``, ``"log10"`` or ``"db"``, if you took that of ``Sxx``.
        **options: more arguments of the inversion.
    """
    if axis != -1:
        raise ValueError(
            f"axis must be -1, but is {axis}. Move the frequencies to just before the frames, and drop it."
        )
    is_power = checks.one_of("mode", mode, ("psd", "magnitude")) == "psd"
    is_density = checks.one_of("scaling", scaling, ("density", "spectrum")) == "density"
    samples = scipy_window(window, 256 if nperseg is None else checks.spectrogram_size("nperseg", int(nperseg)))
    size = len(samples)
    n_fft = size if nfft is None else int(nfft)
    hop = size - (size // 8 if noverlap is None else int(noverlap))
    settings = Settings(
        n_fft, hop, power=2 if is_power else 1, win_length=size, window_fn=lambda _: samples, center=False
    )
    n_bins = n_fft // 2 + 1
    norm = float(checks.positive("fs", fs) * samples.square().sum() if is_density else samples.sum() ** 2)
    factors = torch.full((n_bins,), norm if is_power else norm**0.5, dtype=torch.float64, device="cpu")
    if is_power and return_onesided:  # Each bin but the two ends holds the power of its negative twin too.
        factors[1 : (n_fft + 1) // 2] /= 2
    before: list[FeatureStage] = [Affine(factors)] if return_onesided else [PositiveHalf(n_fft), Affine(factors)]
    if checks.one_of("scale", scale, SCALES) != "linear":
        before.insert(0, FromLog(settings.power * nepers_per_unit(scale, settings.power)))
    # SciPy's window stands at the start of its frame, and ours in the middle.
    early = (n_fft - size) // 2
    layout = Layout(n_bins if return_onesided else n_fft)
    return FrontEnd(settings, layout, before=before, after=[Crop(early, n_fft - size - early)])


@recipe(MEL_OPTIONS, idle="max_mel_iters num_griffin_lim_iters")
def riffusion(
    *,
    sample_rate: int = 44100,
    step_size_ms: float = 10,
    window_duration_ms: float = 100,
    padded_duration_ms: float = 400,
    num_frequencies: int = 512,
    min_frequency: float = 0,
    max_frequency: float = 10000,
    mel_scale_norm: str | None = None,
    mel_scale_type: str = "htk",
    power_for_image: float = 0.25,
    max_value: float = 30e6,
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes Riffusion's pictures, as ``files.read_picture`` gives them.

    The defaults are those of its ``SpectrogramParams``. ``files.riffusion_settings`` reads a picture's own.

    Args:
        sample_rate: the sample rate, in Hz.
        step_size_ms: the time between frames, in milliseconds.
        window_duration_ms: the length of the window, in milliseconds.
        padded_duration_ms: the length to which a frame was padded, in milliseconds.
        num_frequencies: the number of filters.
        min_frequency: where the filters begin, in Hz.
        max_frequency: where the filters end, in Hz.
        mel_scale_norm: how each filter was normalised: ``None`` or ``"slaney"``.
        mel_scale_type: ``"htk"`` or ``"slaney"``.
        power_for_image: the exponent from the mel to the darkness of a pixel.
        max_value: the mel that black stands for, of 16-bit samples. It sets the level.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    durations = {
        "padded_duration_ms": padded_duration_ms,
        "step_size_ms": step_size_ms,
        "window_duration_ms": window_duration_ms,
    }
    rate = checks.positive("sample_rate", sample_rate)
    n_fft, hop, size = (int(checks.positive(name, ms) / 1000 * rate) for name, ms in durations.items())
    checks.spectrogram_size("padded_duration_ms in samples", n_fft)
    is_htk = checks.one_of("mel_scale_type", mel_scale_type, ("htk", "slaney")) == "htk"
    filters = mel_filters(rate, n_fft, num_frequencies, min_frequency, max_frequency, is_htk, mel_scale_norm)
    settings = Settings(n_fft, hop, power=1, win_length=size, filterbank=filters, sample_rate=sample_rate)
    before = [
        Affine(-1, 1 - 0.5 / 255),  # Dark is loud, and each grey level was rounded down.
        Power(1 / checks.positive("power_for_image", power_for_image)),
        Affine(checks.positive("max_value", max_value) / 32768),
    ]
    return FrontEnd(settings, Layout(num_frequencies), before=before, expected=Expected("Riffusion", 0, 1))


@recipe(MEL_OPTIONS, idle="x_res")
def audio_diffusion(
    *,
    y_res: int = 256,
    sample_rate: int = 22050,
    n_fft: int = 2048,
    hop_length: int = 512,
    top_db: float = 80,
    vocoder: bool = False,
    **options: Any,
) -> FrontEnd:
    """Returns the module that undoes the pictures of audio-diffusion's ``Mel``, as ``files.read_picture`` gives them.

    A picture does not hold the level. As in the tool, the sound's mel has a peak of 1.

    Args:
        y_res: the number of filters.
        sample_rate: the sample rate, in Hz.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        top_db: the decibels from black to white.
        vocoder: whether to invert with ``MelVocoder``.
        **options: more arguments of the inversion.
    """
    filters = mel_filters(sample_rate, n_fft, y_res)
    settings = Settings(n_fft, hop_length, power=2, pad_mode="constant", filterbank=filters, sample_rate=sample_rate)
    upside_down = PickRows(torch.arange(y_res, device="cpu").flip(0))  # Its lowest band is the top row.
    before = [upside_down, *from_levels(-checks.positive("top_db", top_db), 0)]
    return FrontEnd(settings, Layout(y_res), "db", before, expected=Expected("audio-diffusion", 0, 1))
