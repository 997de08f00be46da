"""A formula that was saved encodes a table exactly as before, and any text gives a formula or an `InputError`."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_array_equal

from pdereg import Domain, InputError
from pdereg.formulas.formula import Formula
from pdereg.formulas.table_arguments import table_arguments
from pdereg.io.saved.archive import read_archive, write_archive

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore")]

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((40, 6)) + 0.1, columns=["x", "y", "z", "a", "b c", "1"]).assign(
    soil=RNG.choice(["clay", "sand", "Na"], 40),
    id=10**17 + RNG.integers(4, size=40),
    wet=RNG.random(40) < 0.5,
    day=pd.date_range("2024", periods=40),
    **{"$array": RNG.choice(["u", "v"], 40)},
)
NAMES = st.sampled_from(["a", "`b c`", "`1`", "soil", "id", "wet", "day", "`$array`", "x", "absent"])
LITERALS = st.sampled_from(
    ["0", "1", "2", "3", "0.5", "-1", "99999", "1e400", "9" * 30, "'clay'", "TRUE", "None"]
)
FUNCTIONS = st.sampled_from(
    "log I C factor scale poly bs cr cc interaction as.numeric where power round c Q s field offset".split()  # noqa: SIM905
)
KEYWORDS = st.sampled_from(
    ["", "", "", "df=", "degree=", "k=", "by=", "levels=", "knots=", "raw=", "period="]
)
OPERATORS = st.sampled_from(["+", "-", "*", "/", "**", "^", "%", "==", "<", "&", "<<", "@"])
EXPRESSIONS = st.recursive(
    NAMES | NAMES | LITERALS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds("{}({})".format, FUNCTIONS, inner)
        | st.builds("{}({}, {}{})".format, FUNCTIONS, inner, KEYWORDS, inner)
        | st.builds("[{}, {}]".format, inner, inner)
        | st.builds("{{{}: {}}}".format, LITERALS, inner)
    ),
    max_leaves=5,
)
SOUND = st.sampled_from(
    ["C(id)", "poly(a, 2)", "bs(a, df=4)", "C(soil, Sum)", "scale(`1`)", "s(a, k=5)", "0"]
)
TERMS = st.recursive(
    NAMES
    | SOUND
    | st.builds("{}({})".format, FUNCTIONS, EXPRESSIONS)
    | st.builds("{}({}, {}{})".format, FUNCTIONS, NAMES, KEYWORDS, EXPRESSIONS),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "+", "+", ":", "*", "-", "/"]), inner)
        | st.builds("({}{}{})".format, inner | st.just("1"), st.sampled_from(["|", "||"]), inner)
        | st.builds("({})^{}".format, inner, LITERALS)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def learnt():
    domain = Domain.box([0, 0], [2, 2], 2, comm=MPI.COMM_SELF)
    shared = {"coords": ("x", "y"), "kind": "mean", "context": None, "leaves_constants_free": lambda: True}
    return lambda text: table_arguments(domain, TABLE, text, options={}, **shared)[0].formula


@given(TERMS)
@example(terms="(1|factor(soil, soil))")
@example(terms="factor(a, 0)")
def test_a_saved_formula_encodes_exactly(learnt, tmp_path_factory, terms):
    try:
        formula = learnt(f"z ~ {terms}")
        described = formula.describe()
        before = formula.encode(TABLE)
    except InputError:
        return
    write_archive(path := tmp_path_factory.getbasetemp() / "formula", {"formula": described})
    restored = Formula.restore(read_archive(path)["formula"])
    assert restored.names == formula.names
    assert_array_equal(restored.encode(TABLE), before)


@given(
    st.lists(
        TERMS | st.text("~+-*:/|^.,()[]{}`'\"\\ \n\0=01a%é", max_size=4) | st.text(max_size=2), max_size=5
    )
)
def test_any_text_gives_a_formula_or_an_input_error(learnt, pieces):
    for text in ("".join(pieces), "z ~ " + "".join(pieces)):
        with suppress(InputError):
            formula = learnt(text)
            assert formula.encode(TABLE).shape[0] == len(TABLE)
