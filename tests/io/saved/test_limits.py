"""A small file or formula that asks for too much is refused. The process has caps on its memory and its time."""

import io
import json
import os
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import grouped_table, unit_box

import pdereg
from pdereg.io.saved.archive import read_archive, write_archive

pytestmark = pytest.mark.serial

MORE_BYTES = 400_000_000
CPU_SECONDS = 120  # for all the cases; unchecked, most of them would take hours
TABLE = grouped_table(50).assign(soil=["clay", "sand"] * 25)
NAMES = [f"v{k}" for k in range(40)]
CODES = {
    "9 ** 9 ** 9 ** 9 + a": "infinite",
    "(1 << 10 ** 12) + a": "infinite",
    "power(10 ** 30, 10 ** 30) + a": "infinite",
    "'x' * 10 ** 12": "text cannot",
    "soil * 10 ** 10": "text cannot",
    "'%9999999999d' % 1": "text cannot",
    "[a] * 10 ** 10": "list cannot",
    "hypot([[[a]] , [[a]]], [[a], [a]])": "only numbers",
    "-" * 5000 + "a": "levels|neither",
    "a" + " + a" * 20_000: "levels|neither",
    "a" + " " * 200_000: "characters",
}
FORMULAS = {
    "*".join(NAMES): "products of terms",
    f"({'+'.join(NAMES)})^12": "products of terms",
    "(a + soil)^999999999": "products of terms",
    ":".join(f"C(g + {k})" for k in range(12)): "factors in one interaction",
    "C(x):C(y):C(a)": "columns",
    "poly(a, 10**9, raw=True)": "powers",
    "bs(a, df=10**9)": "functions",
    "bs(a, degree=10**6)": "degree",
    "cr(a, 10**5)": "functions",
}


def changed(source, name, document=None, members=(), method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(source.with_name(name), "w", method) as new:
        text = old.read("fit.json")
        new.writestr("fit.json", text if document is None else document(json.loads(text)))
        for member in set(old.namelist()) - {"fit.json"}:
            new.writestr(member, old.read(member))
        for member, chunks in members:
            with new.open(member, "w") as stream:
                stream.writelines(chunks)
    return source.with_name(name)


def array_bytes(array):
    np.save(stream := io.BytesIO(), array)
    return [stream.getvalue()]


def with_code(code):
    def change(document):
        document["formula"]["factors"][0]["code"] = code
        return json.dumps(document)

    return change


def with_entry(*keys, value):
    def change(document):
        holder = document
        for key in keys[:-1]:
            holder = holder[key]
        holder[keys[-1]] = value
        return json.dumps(document)

    return change


def hostile_files(source):
    """Each with what its refusal must say."""
    mention = {"$array": "z.npy"}
    yield changed(source, "zeros", members=[("z.npy", [bytes(10**7)] * 20)]), "bytes unpacked"
    yield changed(source, "members", members=[(f"{k}", [b""]) for k in range(10_001)]), "members"
    yield changed(source, "bzip2", method=zipfile.ZIP_BZIP2), "deflate"
    yield changed(source, "lists", with_entry("more", value=[[]] * 5_000_000)), "lists and objects"
    yield changed(source, "deep", lambda _: "[" * 100_000), "damaged"
    zeros = [("z.npy", array_bytes(np.zeros(1_250_000)))]
    yield changed(source, "mentions", with_entry("more", value=[mention] * 400), zeros), "bytes in its arrays"
    time = {"kind": "parabolic", "knots": mention, "periodic": False, "dated": False}
    yield (
        changed(source, "knots", with_entry("time", value=time), [("z.npy", array_bytes(np.arange(1e5)))]),
        "knots",
    )
    cells = [("z.npy", array_bytes(np.array([[0, 0, 1], [1, 2, 3]])))]
    yield changed(source, "cells", with_entry("mesh", "cells", value=mention), cells), "node twice"
    factors = [{"label": "a", "code": "a" + " " * 90_000, "states": []}] * 100
    yield changed(source, "codes", with_entry("formula", "factors", value=factors)), "characters of code"


def try_all(folder):
    model = pdereg.Model(unit_box(1))
    model.fit_table(TABLE, "z ~ a", ("x", "y"), lam=1.0).save(source := folder / "fit")
    files = list(hostile_files(source))
    coded = [
        (changed(source, f"code{k}", with_code(code)), said) for k, (code, said) in enumerate(CODES.items())
    ]
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MORE_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS,) * 2)
    for path, said in files + coded:
        with pytest.raises(pdereg.InputError, match=said):
            pdereg.load(path).predict(TABLE)
    wide = TABLE.assign(**dict.fromkeys(NAMES, TABLE.a))
    for formula, said in FORMULAS.items():
        with pytest.raises(pdereg.InputError, match=said):
            model.fit_table(wide, f"z ~ {formula}", ("x", "y"), lam=1.0)
    print(len(files) + len(coded) + len(FORMULAS))


def test_hostile_files_and_formulas_are_refused_under_caps(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, __file__, tmp_path], capture_output=True, text=True, env=environment
    )
    assert (done.returncode, done.stdout) == (0, f"{9 + len(CODES) + len(FORMULAS)}\n"), done.stderr[-3000:]


def test_the_most_compressible_fit_is_within_the_limits(tmp_path):
    """A field of zeros with many steps."""
    write_archive(tmp_path / "fit", {"f": np.zeros(10**7), "ones": np.ones(10**7, dtype=bool)})
    assert read_archive(tmp_path / "fit")["f"].shape == (10**7,)


def test_long_formulas_in_real_use_are_within_the_limits():
    table = grouped_table(700).assign(
        **{f"v{k}": np.random.default_rng(k + 1).random(700) for k in range(300)}
    )
    terms = " + ".join(f"v{k}" for k in range(300))
    formula = f"z ~ {terms} + (a + depth + v0 + v1)^3 + I({' + '.join(f'v{k}**2' for k in range(80))})"
    assert len(pdereg.Model(unit_box(1)).fit_table(table, formula, ("x", "y"), lam=1.0).names) == 313


if __name__ == "__main__":
    try_all(Path(sys.argv[1]))
