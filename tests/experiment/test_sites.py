"""Sites as they come, and the account of what was fitted."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import assert_solved, central, cli, design

import lossnet

RNG = np.random.default_rng(1)
X = RNG.normal(size=(36, 2)).round(2)
Y = (X @ [1.0, -1.0] + RNG.normal(size=36) > 0) * 1
FRAME = pd.DataFrame({"p": X[:, 0], "q": X[:, 1], "y": Y})
BEST = central("logistic", design(X), 2 * Y - 1)
FIT = {"graph": "path:3", "problem": "logistic", "tol": 1e-14}
THIRDS = [FRAME.iloc[:6], FRAME.iloc[6:18], FRAME.iloc[18:]]


def write(frames, names=("0", "1", "2"), **how):
    for frame, name in zip(frames, names, strict=True):
        (path := Path("d", f"{name}.csv")).parent.mkdir(parents=True, exist_ok=True)
        frame.to_csv(path, index=False, **how)
    return "d"


def sizes(result):
    return [(site["site"], site["rows_read"]) for site in result.fitted["sites"]]


@pytest.mark.parametrize("local", [False, True])
def test_lost_rows_come_before_the_routine_notes(local):
    frames = [frame.assign(z=1) for frame in THIRDS]
    frames[2].iloc[:10, 1] = np.nan
    write(frames, header=False)
    flags = ["run", "--local-data", "--time-unit=0"] if local else ["simulate"]
    flags += ["--graph=path:3", "--problem=logistic", "--data=d/{node}.csv", "--missing=drop"]
    done = cli(*flags, "--ignore=4", "--out=out")
    result, kept = lossnet.load("out"), np.r_[:18, 28:36]
    assert (
        "left out 10 of 36 rows" in result.warnings[0]
        and "10 of 18 at node 2" in result.warnings[0]
    )
    assert [site["rows_left_out"] for site in result.fitted["sites"]] == [0, 0, 10]
    assert result.fitted["classes"] == {"0": sum(Y[kept] == 0), "1": sum(Y[kept])}
    assert result.fitted["columns_left_out"] == ["4"] and len(result.warnings) < 5
    for words in (
        "26 of 36 rows",
        "18 at 2 (10 left out)",
        "2 classes: 0 (",
        "columns left out: 4",
    ):
        assert words in done.stdout


def test_a_site_that_loses_every_row_is_told_why():
    write([THIRDS[0], THIRDS[1].assign(q="?"), THIRDS[2]])
    with pytest.raises(lossnet.InputError, match=r"1\.csv: all 12 rows were dropped.*12 in 'q'"):
        simulate(**FIT, data="d", missing="drop")


def test_labels_that_differ_in_a_stop_or_spaces_are_one_class_and_are_named():
    spellings = [("<= 5", "> 5"), ("<=5.", ">5."), ("<= 5", "> 5")]
    write([f.assign(y=np.array(words)[f.y]) for f, words in zip(THIRDS, spellings, strict=True)])
    FRAME.assign(y=np.array(["<= 5.", "> 5."])[Y]).to_csv("test.csv", index=False)
    result = simulate(**FIT, data="d", target="y", test="test.csv")
    assert_solved(result, BEST)
    assert result.accuracy == pytest.approx(np.mean((design(X) @ BEST > 0) == Y))
    assert "'>5.' as '> 5'" in result.warnings[0] and "'> 5.' as" in result.warnings[-1]


def test_labels_that_differ_in_case_stay_apart_and_are_named():
    spellings = [("no", "yes"), ("no", "Yes"), ("no", "yes")]
    write([f.assign(y=np.array(words)[f.y]) for f, words in zip(THIRDS, spellings, strict=True)])
    with pytest.raises(lossnet.InputError, match="'Yes' and 'yes' differ only in case"):
        simulate(**FIT, data="d", target="y")
    result = simulate(**FIT | {"problem": "multinomial"}, data="d", target="y")
    assert "'Yes' and 'yes'" in result.warnings[0] and len(result.fitted["classes"]) == 3


def test_named_files_and_named_rows_go_on_a_generated_graph_in_order():
    names = ["ward2", "ward10", "zone"]
    files = simulate(**FIT, data=write(THIRDS, names))
    joined = pd.concat([f.assign(at=name) for f, name in zip(THIRDS, names, strict=True)][::-1])
    rows = simulate(**FIT, data=joined, split="column:at")
    assert sizes(rows) == list(zip(names, [6, 12, 18], strict=True))
    assert sizes(files) == [(f"{name}.csv", count) for name, count in sizes(rows)]
    for result in (files, rows):
        assert_solved(result, BEST)
        assert "ward10 on node 1" in "".join(result.warnings)
    with pytest.raises(lossnet.InputError, match="3 files for 4 nodes"):
        simulate(**FIT | {"graph": "path:4"}, data="d")
    with pytest.raises(lossnet.InputError, match=r"3 sites .* 4 nodes"):
        simulate(**FIT | {"graph": "path:4"}, data=joined, split="column:at")


def test_leaf_gives_each_user_a_node():
    users = {
        name: {"x": frame[["p", "q"]].to_numpy().tolist(), "y": frame.y.tolist()}
        for name, frame in zip("cab", THIRDS, strict=True)
    }
    Path("leaf.json").write_text(json.dumps({"users": list(users), "user_data": users}))
    result = simulate(**FIT, data="leaf.json")
    assert_solved(result, BEST)
    assert sizes(result) == [("c", 6), ("a", 12), ("b", 18)]
    pooled = simulate(**FIT | {"graph": "path:2"}, data="leaf.json")
    assert_solved(pooled, BEST)
    assert "pooled" in pooled.warnings[0]


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_folder_of_parts_is_one_table(partitioned):
    names = [f"site={k}/part-0" if partitioned else f"part-{k}-c000" for k in range(3)]
    write([THIRDS[0], THIRDS[1][["y", "q", "p"]], THIRDS[2]], names)
    Path("d/_SUCCESS").touch(), Path("d/.part-0.crc").write_text("junk")
    options = {"split": "column:site"} if partitioned else {"graph": "path:5"}
    result = lossnet.simulate(**FIT | options, data="d", target="y", out="out")
    assert_solved(result, BEST)
    assert sizes(result) == [("0", 6), ("1", 12), ("2", 18)] * partitioned
    THIRDS[2].assign(p="x").to_csv(f"d/{names[2]}.csv", index=False)
    with (
        pytest.warns(match="has changed"),
        pytest.raises(lossnet.InputError, match=f"{names[2]}.csv, row 2"),
    ):
        lossnet.simulate("out")


LABELS = {
    "y.txt": lambda name: np.savetxt(name, Y),
    "row.txt": lambda name: np.savetxt(name, Y[None], "%d"),
    "words.csv": lambda name: Path(name).write_text("state\n" + "".join(f"is {y}x\n" for y in Y)),
    "series.csv": lambda name: pd.Series(Y).to_csv(name),
    "shuffled.csv": lambda name: pd.Series(Y, np.arange(36) * 7 % 36).to_csv(name),
    "y.npy": lambda name: np.save(name, Y),
    "y.parquet": lambda name: FRAME[["y"]].to_parquet(name, index=True),
}


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("data", ["x.txt", "x.npy"])
def test_labels_in_a_file_of_their_own(name, data):
    LABELS[name](name), np.savetxt("x.txt", X), np.save("x.npy", X)
    assert_solved(simulate(**FIT, data=data, target=name), BEST)
    with pytest.raises(lossnet.InputError, match=r"3[67] labels, but the data has 30"):
        simulate(**FIT, data=X[:30], target=name)


def test_test_rows_never_get_the_training_labels_and_a_run_repeats_elsewhere(monkeypatch):
    np.savetxt("x_train.txt", X), np.savetxt("y_train.txt", Y), np.savetxt("x_test.txt", X)
    options = FIT | {"data": "x_train.txt", "target": "y_train.txt", "test": "x_test.txt"}
    with pytest.raises(lossnet.InputError, match="test in place of train"):
        simulate(**options)
    np.savetxt("y_test.txt", 1 - Y)
    result = lossnet.simulate(**options, out="out")
    assert result.accuracy == pytest.approx(np.mean((design(X) @ BEST > 0) != Y))
    Path("elsewhere").mkdir(), monkeypatch.chdir("elsewhere")
    assert lossnet.simulate("../out").accuracy == result.accuracy


def test_each_node_has_its_own_file_of_labels():
    write([frame[["p", "q"]] for frame in THIRDS])
    for k, frame in enumerate(THIRDS):
        np.savetxt(f"y{k}.txt", frame.y)
    assert_solved(simulate(**FIT, data="d/{node}.csv", target="y{node}.txt"), BEST)


def test_a_sheet_needs_a_workbook():
    with pytest.raises(lossnet.InputError, match="--sheet does not apply"):
        simulate(**FIT, data=write(THIRDS), sheet="first")


def test_ids_and_labels_with_no_header_are_not_taken_for_decimals():
    pd.Series(Y, np.arange(36) * 7 % 36).to_csv("y.csv", header=False)
    with pytest.raises(lossnet.InputError, match="an id and a label, or a number"):
        simulate(**FIT, data=X, target="y.csv")


def test_dasks_numbered_parts_are_all_read_and_an_unused_site_is_named():
    Path("dask").mkdir()
    for k in range(6):
        FRAME.iloc[6 * k : 6 * k + 6].to_csv(f"dask/{k}.part")
    assert_solved(simulate(**FIT, data="dask"), BEST)
    write(THIRDS)
    for data in ("d", "d/{node}.csv"):
        assert "no node for 2" in simulate(**FIT | {"graph": "path:2"}, data=data).warnings[0]


def test_named_sites_fill_a_pattern_for_rows_and_labels():
    write([frame[["p", "q"]] for frame in THIRDS], ["x-aa", "x-bb", "x-cc"])
    for name, frame in zip(["aa", "bb", "cc"], THIRDS, strict=True):
        np.savetxt(f"y-{name}.txt", frame.y)
    assert_solved(simulate(**FIT, data="d/x-{node}.csv", target="y-{node}.txt"), BEST)


def test_leafs_folder_is_read_by_user():
    Path("leaf").mkdir()
    rows = [{"x": f[["p", "q"]].to_numpy().tolist(), "y": f.y.tolist()} for f in THIRDS]
    for k, users in enumerate([{"a": rows[0], "b": rows[1]}, {"c": rows[2]}]):
        Path(f"leaf/all_data_{k}.json").write_text(json.dumps({"user_data": users}))
    result = simulate(**FIT, data="leaf")
    assert_solved(result, BEST)
    assert sizes(result) == [("a", 6), ("b", 12), ("c", 18)]


def test_truth_values_at_one_site_and_numbers_at_another_and_their_folder_as_the_test():
    assert_solved(simulate(**FIT, data=write([*THIRDS[:2], THIRDS[2].astype({"y": bool})])), BEST)
    result = simulate(**FIT, data=write(THIRDS), test="d")
    assert result.accuracy == pytest.approx(np.mean((design(X) @ BEST > 0) == Y))


def test_a_row_with_no_site_is_missing():
    frame = FRAME.assign(at=[None, *"abc" * 11, "a", "b"])
    assert simulate(**FIT, data=frame, split="column:at", missing="drop").fitted["rows"] == 35


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": FRAME, "target": Y}, "'y' equals the labels"),
        ({"data": FRAME.assign(c=["9.1", "9.10"] * 18), "categorical": "c"}, "'9.1' and '9.10'"),
        ({"data": FRAME.assign(c=["F", "f"] * 18), "categorical": "c"}, "'F' and 'f'"),
    ],
)
def test_what_may_spoil_a_fit_is_named(options, words):
    assert words in "".join(simulate(**FIT, **options).warnings)


def test_a_header_needs_a_format_that_may_lack_one():
    FRAME.to_parquet("d.parquet")
    with pytest.raises(lossnet.InputError, match="--header does not apply"):
        simulate(**FIT, data="d.parquet", header="no")
