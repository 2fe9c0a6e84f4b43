"""Audio outputs that remember their settings, so that a later run can tell whether they are what it would write."""

import json

from ..files.audio_writer import Encoding, stored_encoding
from .pipeline import differences
from .plan import Job

_PREFIX = "stftpr invert "


class AudioOutput:
    """The part of a task that writes audio. Its ``settings`` go into each file's comment."""

    def __init__(self, audio_format: str, settings: dict[str, object]) -> None:
        text = json.dumps(settings)
        self.how = Encoding(audio_format, _PREFIX + text)
        self._wanted = json.loads(text) | {"format": audio_format}

    def difference(self, job: Job) -> str:
        if (stored := stored_encoding(job.target)) is None:
            return ""
        try:
            settings = dict(json.loads(stored.comment.removeprefix(_PREFIX)))
        except (ValueError, TypeError):  # It names no settings, so only its format is known.
            settings = self._wanted
        if settings.get("vocoder") and "n_iter" not in settings:  # Up to 0.4.0 it always made six iterations.
            settings["n_iter"] = 6
        return differences(settings | {"format": stored.audio_format}, self._wanted)
