"""What is saved comes back exactly, and any change to a file gives a fit that works or an `InputError`."""

import copy
from contextlib import suppress

import numpy as np
import pytest
import shapely
from cases import grouped_table, unit_box
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal, assert_equal

import pdereg
from pdereg.io.saved.archive import read_archive, write_archive

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore")]

TABLE = grouped_table(60, levels=4).assign(
    soil=["clay", "sand"] * 30, day=np.datetime64("2024-01-01") + np.arange(60), n=np.arange(60) % 5
)
TABLE["area"] = shapely.buffer(shapely.points(TABLE[["x", "y"]]), 0.1, quad_segs=1)
ARRAYS = arrays(st.sampled_from([bool, np.int32, np.int64, float]), array_shapes(min_side=0, max_side=3))
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
KEYS = st.text(max_size=3) | st.sampled_from(["$array", "$float", "$items"])
DOCUMENTS = st.recursive(
    PLAIN | ARRAYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "fit"


@pytest.fixture(scope="module")
def documents(path):
    domain = unit_box(2)
    formula = "z ~ poly(a, 2) + soil + s(depth, k=5) + (1 + a|g) + offset(log(depth))"
    timed = pdereg.Model(domain, pdereg.PDE(reaction=1.0), time=pdereg.Splines(3), family="poisson")
    fits = [
        pdereg.Model(domain).fit_table(TABLE, formula, ("x", "y")),
        timed.fit_table(TABLE, "n ~ bs(a, df=4)", ("x", "y"), times="day", lam=(1.0, 1.0)),
        pdereg.Model(domain, degree=2).fit_table(TABLE, "z ~ field(by=a)", "area", lam=(0.1, 0.1)),
        pdereg.Model(domain, pdereg.PDE(diffusion=pdereg.Unknown())).fit(TABLE[["x", "y"]], TABLE.z),
    ]
    saved = [fit.save(path) or read_archive(path) for fit in fits]
    return lambda which: copy.deepcopy(saved[which])


@given(DOCUMENTS)
def test_the_container_is_exact(path, document):
    write_archive(path, {"content": document})
    assert_equal(read_archive(path)["content"], document)


@given(
    st.integers(1, 4), st.sampled_from([2, 3]), st.integers(1, 2), st.floats(1e-6, 1e6), st.floats(-1e7, 1e7)
)
def test_a_loaded_fit_has_the_same_numbers(path, cells, dim, degree, lam, level):
    points = np.random.default_rng(cells).random((30, dim))
    fit = pdereg.Model(unit_box(cells, dim), degree=degree).fit(points, level + points[:, 0] ** 2, lam=lam)
    fit.save(path)
    first = read_archive(path)
    loaded = pdereg.load(path)
    assert loaded.summary() == fit.summary()
    assert_array_equal(loaded.fitted, fit.fitted)
    loaded.save(path)
    assert_equal(read_archive(path), first)


def places_in(value):
    """Each (container, key) of a document."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 3)):
            yield value, key
            yield from places_in(value[key])


def use(path):
    with suppress(pdereg.InputError):
        fit = pdereg.load(path)
        for action in (fit.summary, fit.check, lambda: fit.predict(TABLE), lambda: fit.save(path)):
            with suppress(pdereg.InputError):
                str(action())


@given(st.integers(0, 3), st.data())
def test_a_changed_document_gives_a_fit_or_an_input_error(path, documents, which, data):
    document = documents(which)
    for _ in range(data.draw(st.integers(1, 2))):
        places = list(places_in(document))
        holder, key = places[data.draw(st.integers(0, len(places) - 1))]
        old = holder[key]
        change = data.draw(st.sampled_from(["replace", "replace", "remove", "entry"]))
        if change == "remove":
            del holder[key]
        elif change == "entry" and isinstance(old, np.ndarray) and old.size:
            new = st.floats() if old.dtype.kind == "f" else st.integers(-1, 12)
            old.flat[data.draw(st.integers(0, old.size - 1))] = data.draw(new)
        else:
            holder[key] = data.draw(DOCUMENTS)
    write_archive(path, document)
    use(path)


@given(st.integers(0, 3), st.floats(0, 1), st.binary(max_size=4), st.booleans())
def test_changed_bytes_give_a_fit_or_an_input_error(path, documents, which, position, inserted, is_cut):
    write_archive(path, documents(which))
    raw = path.read_bytes()
    start = int(position * len(raw))
    path.write_bytes(raw[:start] + inserted + (b"" if is_cut else raw[start + len(inserted) :]))
    use(path)
