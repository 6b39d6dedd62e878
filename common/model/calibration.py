"""What a lab knows of its transmitter and receiver for one batch, and the forms in which it may say so."""

import difflib
import json
import os
import reprlib
import sys
import tomllib
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from common.model.errors import InputError
from common.model.modulation import GAUSSIAN, Declaration, Modulation, declaration_of
from common.model.text import decode_text

Detection = Literal["homodyne", "heterodyne"]
Direction = Literal["reverse", "direct"]
Interval = float | tuple[float, float]

MAX_FILE_BYTES = 1 << 20


def _interval(least: float, most: float, given: Any) -> Interval:
    """From a number, a pair of them, or the text `LOW..HIGH`."""
    try:
        is_text = isinstance(given, str)
        parts = given.split("..") if is_text else list(given) if getattr(given, "ndim", 0) else given
        parts = parts if isinstance(parts, list | tuple) else [parts]
        if len(parts) not in (1, 2) or any(isinstance(part, bool) for part in parts) or (is_text and "..." in given):
            raise ValueError
        low, high = float(parts[0]), float(parts[-1])
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a number, or an interval: [LOW, HIGH], or LOW..HIGH in a query") from None
    if not (least <= low <= most and least <= high <= most):
        raise ValueError(f"must lie between {least:g} and {most:g}")
    if low > high:
        raise ValueError("must have its low end first")
    return (low, high) if len(parts) == 2 else low


_Variance = Annotated[Interval, BeforeValidator(partial(_interval, 1e-6, 1e4))]
_Efficiency = Annotated[Interval, BeforeValidator(partial(_interval, 1e-12, 1))]
_Noise = Annotated[Interval, BeforeValidator(partial(_interval, 0, 1e4))]
_Unit = Annotated[Interval, BeforeValidator(partial(_interval, sys.float_info.min, sys.float_info.max))]


class Calibration(BaseModel):
    """The trusted transmitter and receiver. Any number may be an interval (low, high), whose worst end counts.

    Variances other than the shot noise are in shot-noise units. I is the even samples and Q the odd ones.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    va: _Variance = Field(description="Modulation variance")
    shot_noise: _Unit = Field(description="The vacuum's variance in the receiver's samples, in their own units")
    eta: _Efficiency = Field(description="Detector efficiency")
    electronic_noise: _Noise
    detection: Detection
    direction: Direction = "reverse"
    modulation: Modulation = Field(default=GAUSSIAN, description="gaussian, psk:M, qam:M, or qam:M:NU if shaped")
    shot_noise_q: _Unit | None = Field(default=None, exclude_if=lambda value: value is None)
    electronic_noise_q: _Noise | None = Field(default=None, exclude_if=lambda value: value is None)

    @property
    def samples_per_symbol(self) -> int:
        return 2 if self.detection == "heterodyne" else 1

    @property
    def declaration(self) -> Declaration | None:
        """The constellation, unless the modulation is Gaussian."""
        return declaration_of(self.modulation)

    @property
    def tells_quadratures_apart(self) -> bool:
        return self.shot_noise_q is not None or self.electronic_noise_q is not None

    @property
    def shot_noises(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The two ends for I, and those for Q."""
        return ends(self.shot_noise), ends(self.shot_noise if self.shot_noise_q is None else self.shot_noise_q)

    @property
    def least_electronic_noises(self) -> tuple[float, float]:
        """For I and for Q."""
        for_q = self.electronic_noise if self.electronic_noise_q is None else self.electronic_noise_q
        return ends(self.electronic_noise)[0], ends(for_q)[0]


CalibrationSource = Calibration | Mapping[str, Any] | str | os.PathLike[str]


def ends(interval: Interval) -> tuple[float, float]:
    return interval if isinstance(interval, tuple) else (interval, interval)


def parse_calibration(source: CalibrationSource | None, defaults: Calibration | None = None) -> Calibration | None:
    """A whole calibration, from the user's keys laid over `defaults`."""
    if source is None:
        return defaults
    return _validated((defaults.model_dump() if defaults else {}) | _keys_of(source), source)


def calibration_query(source: CalibrationSource | None) -> dict[str, str]:
    """The user's keys as an upload's query. Some may be missing, for the node to fill in."""
    if source is None:
        return {}
    given = _keys_of(source)
    fillers = {"va": 1, "shot_noise": 1, "eta": 1, "electronic_noise": 0, "detection": "heterodyne"}
    checked = _validated(fillers | given, source).model_dump(include=set(given))
    return {
        key: "..".join(map(str, value)) if isinstance(value, tuple) else str(value) for key, value in checked.items()
    }


def _keys_of(source: CalibrationSource) -> dict[str, Any]:
    if isinstance(source, Calibration):
        return source.model_dump()
    keys = _read_file(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(keys, Mapping) or not (given := {key: value for key, value in keys.items() if value is not None}):
        raise _invalid(source, "must hold keys such as va and shot_noise, each with its value")
    return given


def _read_file(path: str | os.PathLike[str]) -> Any:
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise _invalid(path, f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise _invalid(path, f"is over {MAX_FILE_BYTES:,} bytes, too long for a calibration")
    form = "text"
    try:
        text = decode_text(raw)
        form = "JSON" if text.lstrip().startswith("{") else "TOML"
        keys = json.loads(text, object_pairs_hook=_without_repeats) if form == "JSON" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _invalid(path, f"is not valid {form}: {error}") from None
    return keys["calibration"] if list(keys) == ["calibration"] else keys  # a node's table, copied with its heading


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(keys := dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice")
    return keys


def _validated(keys: dict[str, Any], source: CalibrationSource) -> Calibration:
    try:
        return Calibration.model_validate(keys)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            close = difflib.get_close_matches(key.lower(), Calibration.model_fields, n=1)
            cause = f"there is no key {key!r}" + (f"; did you mean {close[0]}?" if close else "")
        elif problem["type"] == "missing":
            cause = "it lacks " + ", ".join(str(each["loc"][0]) for each in error.errors() if each["type"] == "missing")
        else:
            cause = f"{key}: {problem['msg'].removeprefix('Value error, ')}, not {reprlib.repr(problem['input'])}"
        raise _invalid(source, cause) from None


def _invalid(source: CalibrationSource, cause: str) -> InputError:
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "calibration"
    return InputError(f"{name}: {cause}", "invalid_option")
