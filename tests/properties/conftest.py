"""The same examples on every run. `scripts/fuzz.sh` asks for new ones, and many more."""

import os

from hypothesis import HealthCheck, settings

_IS_FUZZING = "PDEREG_FUZZ" in os.environ
settings.register_profile(
    "pdereg",
    max_examples=1500 if _IS_FUZZING else 60,
    derandomize=not _IS_FUZZING,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("pdereg")
