import numpy as np
import pandas as pd
import pytest
from cases import hills, unit_box

import pdereg
from pdereg.formulas.table_arguments import table_arguments


@pytest.fixture(scope="module")
def model():
    return pdereg.Model(unit_box(5))


@pytest.fixture
def survey():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.random((120, 4)) + np.array([0, 0, 1, 1]), columns=["x", "y", "a", "w"])
    table["soil"] = rng.choice(["sand", "clay", "peat"], 120)
    table["year"] = rng.choice([2019, 2020, 2021, 2022], 120)
    table["z"] = hills(table[["x", "y"]].to_numpy()) + 2 * table.a + 0.1 * rng.normal(size=120)
    return table


@pytest.fixture
def read(model):
    """The formula as it is learnt from a table, and the arguments of `Model.fit`."""

    def read(table, text, context=None, **options):
        reading, arguments = table_arguments(
            model.domain,
            table,
            text,
            coords=("x", "y"),
            kind="mean",
            context=context,
            options=options,
            leaves_constants_free=lambda: True,
        )
        return reading.formula, arguments

    return read
