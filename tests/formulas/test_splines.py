"""The spline bases against formulaic's, which made the fits that were saved before."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pdereg import InputError
from pdereg.formulas.transforms import STATEFUL

RNG = np.random.default_rng(0)
SAMPLES = {
    "spread": RNG.gamma(2.0, size=60),
    "tied": np.r_[np.zeros(11), RNG.uniform(0, 6, 10), np.full(25, 2.5), np.full(10, 6.0)],
}
CALLS = [
    ("bs", {"df": 6}),
    ("bs", {"df": 8, "extrapolation": "clip"}),
    ("bs", {"df": 5, "degree": 1, "include_intercept": True, "extrapolation": "extend"}),
    ("bs", {"df": 3, "degree": 0, "extrapolation": "zero"}),
    ("bs", {"knots": [1, 2], "lower_bound": 0.5, "upper_bound": 4, "extrapolation": "na"}),
    ("cr", {"df": 3}),
    ("cr", {"df": 5, "constraints": "center"}),
    ("cr", {"df": 4, "constraints": "center", "upper_bound": 3, "extrapolation": "zero"}),
    ("cs", {"knots": [2, 1], "constraints": [[1, 0, 0, 1]], "extrapolation": "clip"}),
    ("cc", {"df": 3, "upper_bound": 12}),
    ("cc", {"df": 5, "constraints": "center", "upper_bound": 12}),
]


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(("name", "options"), CALLS)
def test_a_basis_is_formulaics(name, options, sample):
    x = SAMPLES[sample]
    new = x if options == {"df": 6} else np.r_[x, -2.0, 14.0]
    arguments = ", ".join(f"{key}={value!r}" for key, value in options.items())
    theirs = formulaic.model_matrix(f"0 + {name}(x, {arguments})", pd.DataFrame({"x": x}), na_action="ignore")
    expected = theirs.model_spec.get_model_matrix(pd.DataFrame({"x": new}))
    ours = STATEFUL[name](STATEFUL[name].learn(None, x, **options), new, **options)
    assert [f"[{number}]" for number in ours] == [column[column.rindex("[") :] for column in expected]
    assert_allclose(np.column_stack(list(ours.values())), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bs", {"df": 2}, "at least 3"),
        ("bs", {"df": 4, "knots": [1]}, "not both"),
        ("bs", {"df": 4, "extrapolation": "wrap"}, "extrapolation"),
        ("bs", {"df": 4, "upper_bound": 1}, "beyond its bounds"),
        ("cr", {}, "df or knots"),
        ("cr", {"knots": [100]}, "must lie apart"),
        ("cr", {"df": 3, "constraints": [[1, 1]]}, "4 columns"),
    ],
)
def test_bad_arguments_are_named(name, options, message):
    x = SAMPLES["spread"]
    with pytest.raises(InputError, match=message):
        STATEFUL[name](STATEFUL[name].learn(None, x, **options), x, **options)
