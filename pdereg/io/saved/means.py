"""The covariates' means in a saved fit. Nothing here is collective."""

from numbers import Real
from typing import Any

from pdereg.inputs.typical import Typical
from pdereg.io.saved.entries import finite_array


def describe_typical(typical: Typical | None) -> dict[str, Any] | None:
    if typical is None:
        return None
    means = {name: _described(mean) for name, mean in typical.means.items()}
    return {"means": means, "levels": dict(typical.levels), "shares": typical.shares}


def checked_typical(saved: Any) -> Typical | None:
    if saved is None:
        return None
    shares = finite_array(saved, "shares", len(saved["shares"]))
    means = {name: _restored(mean) for name, mean in saved["means"].items()}
    levels = {name: [_plain(level) for level in values] for name, values in saved["levels"].items()}
    if any(len(values) != len(shares) for values in levels.values()):
        raise ValueError("the levels of the covariates do not match their shares")
    return Typical(means, levels, shares)


def _described(mean: Any) -> Any:
    if isinstance(mean, str | Real):
        return mean
    return {"date" if hasattr(mean, "year") else "duration": mean.isoformat()}


def _restored(mean: Any) -> Any:
    if not isinstance(mean, dict):
        return _plain(mean)
    import pandas as pd

    return pd.Timestamp(str(mean["date"])) if "date" in mean else pd.Timedelta(str(mean["duration"]))


def _plain(value: Any) -> Any:
    if not isinstance(value, str | Real):
        raise ValueError("a covariate's mean is neither a number nor text")
    return value
