import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import assert_solved, central, design
from sklearn.datasets import dump_svmlight_file

import lossnet
from lossnet.experiment.options import gather
from lossnet.experiment.plan import make_plan
from lossnet.experiment.problem import load_table

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3)).round(4) * [1, 10, 100] + [0, 5, -40]
Y = (X @ [1, 0.1, 0.01] + RNG.normal(size=30)).round(4)
FRAME = pd.DataFrame(X, columns=["Größe", "b c", "d"]).assign(Preis=Y)
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def table(content, name="data.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    chosen = gather(None, {"problem": "ridge", "target": "preis", **options})
    return load_table(chosen, name, [])


def solve(data, **options):
    return simulate(
        **{"graph": "cycle:3", "problem": "ridge", "data": data, "tol": 1e-16, **options}
    )


SAVED = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "declared": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title": "Prices, by size\n\n" + CSV,
    "padded title": "Prices,,,\n,,,\n" + CSV,
    "blank rows": CSV.replace("\n", "\n,,,\n\n"),
    "index": FRAME.to_csv(),
    "named index": FRAME.to_csv(index_label="ID"),
    "row names": FRAME.rename(index=lambda k: f"r{k}").to_csv(index_label=False),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "spaces": CSV.replace(",", " , "),
    "commented header": "# " + CSV,
    "header again": CSV.replace("\n", f"\n{HEADER}\n", 3),
    "minus sign": CSV.replace("-", "−"),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("form", SAVED)
def test_one_table_saved_in_many_ways(form):
    read = table(SAVED[form])
    assert read.columns == ["Größe", "b c", "d"]
    np.testing.assert_array_equal(read.X, X)
    np.testing.assert_array_equal(read.y, Y)


@pytest.mark.parametrize("target", ["4", "last", None])
@pytest.mark.parametrize("content", [BODY, BODY.replace(",", "  "), "0,1,2,3\n" + BODY])
def test_no_names(content, target):
    if content.startswith("0,1,2,3") and target is None:
        target = "3"
    read = table(content, target=target)
    np.testing.assert_array_equal(np.column_stack([read.X, read.y]), FRAME)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,y\n1,2\n,3\n", {}, r"row 3, column 'a'.*missing.*--missing drop"),
        ("a,y\n1,2\n2,NaN\n", {}, r"row 3, column 'y'.*NaN"),
        ("a,y\n1,2\ninf,1\n", {}, r"row 3, column 'a'.*infinite"),
        ("a,b,y\n1,red,2\n2,blue,3\n", {}, r"row 2, column 'b': 'red'.*--ignore"),
        ("a,y\n1,2\n1_0,3\n", {}, "'1_0' is not a number"),
        ("a,y\n1,2\n2,high\n", {}, r"row 3, column 'y': 'high'"),
        (
            "a,y\n1,no\n2,yes\n3,no\n4,Yes\n5,yes\n",
            {"problem": "logistic"},
            r"row 5.*'Yes' is a third class",
        ),
        ("a,b,y\n1,2,3\n1,2\n4,5,6\n", {}, "row 3 has 2 cells"),
        ("a;y\n1.234;2\n5.678;3\n", {}, "--decimal"),
        ("a;y\n1,5;2\n5.25;3\n", {}, r"row 3.*decimal mark"),
        ("a,a,y\n1,2,3\n", {}, "2 columns are called 'a'"),
        ("alpha,y\n1,2\n", {"target": "alhpa"}, "unknown column 'alhpa'; did you mean 'alpha'"),
        ("a,b\n1,2\n", {"target": None}, "--target"),
        (",a,y\n0,1,2\n1,2,3\nTotal,3,5\n", {}, "row 4 looks like a row of totals"),
        ("a,y\n", {}, "no rows"),
        ("", {}, "no rows"),
        ("größe,y\n1,2\n".encode() + b"3,\xff4\n", {}, "mixes UTF-8"),
        (b"PK\x03\x04...", {}, "workbook"),
        (gzip.compress(CSV.encode())[:-30], {}, "cannot read"),
        ("1 1:2 900000000:1\n", {}, "limit"),
        ("1 1:2\n-1 2:x\n", {}, "row 2 is not LIBSVM"),
    ],
)
def test_bad_tables_name_their_cause(content, options, cause):
    with pytest.raises(lossnet.InputError, match=cause):
        table(content, **{"target": "y", **options})


def test_the_ways_forward_work():
    read = table("a,b,y\n1,red,2\n,blue,3\n4,red,5\n", target="y", ignore="b", missing="drop")
    assert read.X.tolist() == [[1], [4]] and read.y.tolist() == [2, 5]
    assert table("a;y\n1.234;2\n", target="y", decimal="comma").X[0, 0] == 1234
    assert table("цена,y\n1,2\n".encode("cp1251"), target="y", encoding="cp1251").columns == [
        "цена"
    ]


@pytest.mark.parametrize(
    "form", ["npy", "npz", "svm", "bz2", "xz", "tuple", "frame", "labels", "folder", "pattern"]
)
def test_every_source_gives_the_same_answer(form):
    np.save("d.npy", FRAME)
    np.savez("d.npz", X=X, y=Y)
    dump_svmlight_file(X, Y, "d.txt", zero_based=form == "svm")
    Path("d.bz2").write_bytes(bz2.compress(Path("d.txt").read_bytes(), 1))
    Path("d.xz").write_bytes(lzma.compress(Path("d.txt").read_bytes()))
    Path("parts").mkdir()
    for node, rows in enumerate([FRAME[:3], FRAME[3:20], FRAME[20:][FRAME.columns[::-1]]]):
        rows.to_csv(f"parts/{node}.csv", index=False)
    data, target = {
        "npy": ("d.npy", None),
        "npz": ("d.npz", None),
        "svm": ("d.txt", None),
        "bz2": ("d.bz2", None),
        "xz": ("d.xz", None),
        "tuple": ((X, Y), None),
        "frame": (FRAME, "PREIS"),
        "labels": (X, Y),
        "folder": ("parts", "Preis"),
        "pattern": ("parts/{node}.csv", "Preis"),
    }[form]
    assert_solved(solve(data, target=target), central("ridge", design(X), Y))


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2), (2, 10), ("no", "yes"), (False, True)])
def test_the_label_that_sorts_last_is_positive(labels):
    FRAME.assign(Preis=np.array(labels)[(Y > 0).astype(int)]).to_csv("d.csv", index=False)
    result = solve("d.csv", problem="logistic", target="Preis")
    assert_solved(result, central("logistic", design(X), Y > 0))


def test_a_constant_column_gets_no_weight():
    result = solve(FRAME.assign(same=0.1), target="Preis")
    assert_solved(result, np.insert(central("ridge", design(X), Y), 3, 0))
    assert result.coefficients["same"] == 0


def test_raw_features_and_column_means():
    assert_solved(solve((X, Y), standardize=False, intercept=False), central("ridge", X, Y))
    result = solve(FRAME, problem="average", graph="cycle:7")
    assert result.coefficients == pytest.approx(FRAME.mean().to_dict())


def test_splits():
    labels = np.arange(600) % 3

    def shares(split):
        data = {"a": np.arange(600.0), "label": labels, "site": np.arange(600) // 100}
        options = {"graph": "cycle:6", "problem": "multinomial", "data": data, "split": split}
        recipes = make_plan(gather(None, options)).problem.recipes
        assert len(np.unique(np.concatenate([r.X[:, 0] for r in recipes]))) == 600
        return np.array([r.y.mean(axis=0).max() for r in recipes])

    assert shares("even").max() < 0.5 and shares("sorted").min() == 1
    assert shares("dirichlet:0.02").mean() > 0.8 and shares("dirichlet:100").max() < 0.5
    assert shares("column:site") == pytest.approx(0.34)
