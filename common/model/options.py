"""The options that describe a batch."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from common.model.errors import InputError

ProfileName = Literal["balanced", "fast", "max", "paper"]
Delivery = Literal["secret", "etsi"]


class BatchOptions(BaseModel):
    """One site's options. Alice's profile and delivery count, her hint before Bob's, and the larger bound."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    profile: ProfileName = "balanced"
    snr: float | None = Field(default=None, gt=0, description="What the hardware believes; linear")
    eve_bits_per_sample: float | None = Field(
        default=None, ge=0, le=64, description="A bound on the eavesdropper's information; turns on the secret"
    )
    delivery: Delivery = Field(default="secret", description="Serve the secret whole, or through the ETSI 014 pool")


def parse_options(snr_db: float | None = None, **given: Any) -> BatchOptions:
    """Build options from what a user typed. None stands for an option that was left out."""
    given = {name: value for name, value in given.items() if value is not None}
    if snr_db is not None:
        if "snr" in given:
            raise InputError("give snr or snr_db, not both", "invalid_option")
        if not -300 <= snr_db <= 300:
            raise InputError(f"snr_db must lie between -300 and 300, not {snr_db}", "invalid_option")
        given["snr"] = 10 ** (snr_db / 10)
    try:
        return BatchOptions(**given)
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(map(str, first["loc"]))
        raise InputError(f"{name}: {first['msg']}, not {first['input']!r}", "invalid_option") from None
