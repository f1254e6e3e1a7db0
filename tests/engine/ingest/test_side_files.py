import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import fcapm_dask as api
from fcapm_dask.store.cube import Cube
from tests import tapes
from tests.stores import files_in
from tests.tapes import FILES

NAMES, ACTIONS = FILES / "names-plain.csv", FILES / "actions-plain.csv"
pytestmark = pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")


@pytest.fixture
def store(tmp_path):
    api.ingest(tapes.tape(tapes.raw()), tmp_path / "store", names=NAMES, actions=ACTIONS)
    return tmp_path / "store"


def betas(store):
    return api.tables.betas(api.fit(store, "MKT", models="realized"))


def is_stale(store, name="default"):
    return api.open_results(store, name).attrs["stale"]


def test_in_any_order_and_night_by_night(store, tmp_path, fcapm):
    other, bars = tmp_path / "other", tapes.raw()
    link = pd.read_csv(FILES / "names-taq-link.csv", dtype=str)
    outcome = fcapm("ingest", "--store", other, "--actions", FILES / "splits-polygon.csv")
    assert outcome.exit_code == 0 and "Actions: 2 rows" in outcome.stdout
    for month in ("04", "01", "06", "02", "03", "05"):
        prices = tapes.tape(bars[bars["day"].str[5:7] == month])
        api.ingest(prices, other, names=link[link["date"].str[5:7] == month])
    api.ingest(store=other, actions=FILES / "actions-ciz.csv")
    pd.testing.assert_frame_equal(betas(other), betas(store))


def test_they_are_part_of_the_state(tmp_path):
    store = tmp_path / "store"
    api.ingest(tapes.tape(tapes.raw()), store)
    by_symbol = betas(store)
    api.ingest(store=store, names=NAMES)
    assert is_stale(store)
    assert api.history(store)["change"].iloc[-1] == f"ingest of names from {NAMES}"
    without_actions, states = betas(store), len(api.history(store))
    api.ingest(store=store, names=NAMES)
    assert not is_stale(store) and len(api.history(store)) == states
    api.ingest(store=store, actions=ACTIONS)
    assert is_stale(store) and not betas(store).equals(without_actions)
    api.restore(store)
    assert not is_stale(store)
    pd.testing.assert_frame_equal(api.tables.betas(store), without_actions)
    api.restore(store, to=2)
    pd.testing.assert_frame_equal(betas(store), by_symbol)


def test_an_older_download_does_not_undo_a_newer_one(tmp_path):
    store, folder = tmp_path / "store", tmp_path / "in"
    downloads = {
        "names": (
            "id,symbol,start,end\n1,QQB,2020-01-01,\n2,MKT,,\n",
            ("01,\n", "01,2024-02-29\n"),
        ),
        "actions": ("symbol,date,dividend\nMKT,2024-05-06,5\n", (",5", ",0.5")),
    }

    def night(name=None, is_newer=False, **settings):
        for kind, (text, correction) in downloads.items() if name else ():
            (folder / kind).mkdir(parents=True, exist_ok=True)
            (folder / kind / name).write_text(text.replace(*correction) if is_newer else text)
        api.ingest(store=store, names=folder / "names", actions=folder / "actions", **settings)
        tables = Cube.open(store).tables
        return tables.names[0].end, tables.actions[0].dividend

    api.ingest(tapes.tape(tapes.raw()), store)
    older, newer = night("z.csv"), ("2024-02-29", 0.5)
    assert night("a.csv", is_newer=True) == newer != older
    before = files_in(store)
    assert night() == night("renamed.csv") == newer and files_in(store) == before
    api.restore(store)
    assert night() == newer
    api.compact(store)
    assert night() == newer and night(force=True) == older
    for path in [*folder.glob("*/*")]:
        path.unlink()
    assert night() == older


def test_a_file_that_changes_back_or_is_named_after_another_stock_is_read(store, file):
    def dividends(name, cash):
        text = f"Date,Dividends,Stock Splits\n2024-06-03,{cash},0\n"
        api.ingest(store=store, actions=file(text, name))
        rows = Cube.open(store).tables.actions
        return {row.symbol: row.dividend for row in rows if row.day == "2024-06-03"}

    assert [dividends("QQX.csv", cash)["QQX"] for cash in (1, 2, 1)] == [1, 2, 1]
    assert dividends("QQB.csv", 1) == {"QQX": 1, "QQB": 1}


def said_of(store, *rows):
    """The warnings at an ingest of these actions."""
    frame = pd.DataFrame(rows, columns=["symbol", "date", "split", "dividend"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        api.ingest(store=store, actions=frame)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("row", "twice"),
    [
        (("QQX", "2024-05-03", None, 0.5), "QQX (a dividend on 2024-05-03 and 2024-05-06)"),
        (("QQA", "2024-02-20", 1.25, 0.1), "QQX (a split on 2024-02-05 and 2024-02-20)"),
        (("QQX", "2024-01-30", 0.8, None), "QQX (a split on 2024-01-30 and 2024-02-05)"),
        (("QQX", "2024-05-13", None, 0.5), None),  # a fund that pays weekly
        (("QQX", "2024-05-07", None, 0.4), None),
        (("QQC.B", "2024-05-07", None, 0.5), None),
    ],
)
def test_the_same_action_on_a_nearby_day_is_named(store, row, twice):
    said = said_of(store, row)
    assert f"two nearby days for {twice}," in said if twice else "nearby" not in said


def test_two_splits_that_the_prices_show_are_no_repeat(tmp_path):
    splits = [("90005", "2024-03-05", 2), ("90005", "2024-03-26", 2)]
    api.ingest(tapes.tape(tapes.raw(splits, [])), tmp_path / "store", names=NAMES)
    assert not said_of(tmp_path / "store", *(("QQC.B", day, q, None) for _, day, q in splits))


def test_a_bad_split_is_named_beside_a_like_one_and_beside_a_dividend(tmp_path):
    bars = tapes.raw([("90005", "2024-03-12", 2)], [])
    api.ingest(tapes.tape(bars), store := tmp_path / "store", names=NAMES)
    early = said_of(store, ("QQC.B", "2024-03-08", 2, None), ("QQC.B", "2024-03-12", None, 0.1))
    assert "but those of QQC.B do on 2024-03-12" in early
    said_of(store, ("QQX", "2024-03-12", 7, None))
    assert "contradict the split of QQC.B" in said_of(store, ("QQC.B", "2024-03-12", 7, None))


def test_actions_that_a_closer_spelling_displaces_are_named_and_can_be_removed(store):
    assert not said_of(store, ("QQC-B", "2024-02-06", None, 0.1))
    assert "of QQC-B count for no stock" in said_of(store, ("QQC.B", "2024-06-03", None, 0.1))
    api.remove(store, actions=True, stocks="QQC-B")
    assert not said_of(store, ("QQC.B", "2024-02-06", None, 0.1))


def test_wrong_names_can_be_removed_and_mended(tmp_path, file, fcapm):
    api.ingest(tapes.tape(tapes.clean()), store := tmp_path / "store")
    api.ingest(store=store, names=file("old,new,date\nQQA,QXQ,2024-04-01\n"))
    mended = file("old,new,date\nQQA,QQX,2024-04-01\n")
    with pytest.raises(api.DataError, match="fcapm remove --names"):
        api.ingest(store=store, names=mended)
    assert "removal of the names" in fcapm("remove", store, "--names").stdout
    assert fcapm("remove", store, "--names").exit_code == 1
    api.ingest(store=store, names=mended)
    assert [name.symbol for name in Cube.open(store).tables.names] == ["QQA", "QQX"]


@pytest.mark.parametrize(
    ("later", "starts"),
    [
        ("QQA,QQX,2024-04-01", ["2024-04-01"]),
        ("QQX,QQA,2024-02-01\nQQA,QQX,2024-04-01", ["2024-01-04", "2024-04-01"]),
    ],
)
def test_a_change_that_comes_again_corrects_its_date(tmp_path, file, later, starts):
    api.ingest(tapes.tape(tapes.clean()), store := tmp_path / "store")
    for rows in ("QQA,QQX,2024-01-04", later):
        api.ingest(store=store, names=file(f"old,new,date\n{rows}\n"))
    assert [n.start for n in Cube.open(store).tables.names if n.symbol == "QQX"] == starts


def test_a_wrong_action_can_be_removed_and_the_removal_undone(store, fcapm):
    right, prices = betas(store), api.open_cube(store)["price"].load()
    api.ingest(store=store, actions=tapes.actions([], [("90001", "2024-03-05", 0.9)]))
    wrong, which = betas(store), ("--actions", "--stocks", "QQA", "--start", "2024-03-05")
    outcome = fcapm("remove", store, *which, "--end", "2024-03-05")
    assert "removal of 1 action" in outcome.stdout and not wrong.equals(right)
    pd.testing.assert_frame_equal(betas(store), right)
    assert api.open_cube(store)["price"].equals(prices)
    assert fcapm("remove", store, *which, "--end", "2024-03-05").exit_code == 1
    api.restore(store)
    pd.testing.assert_frame_equal(betas(store), wrong)
    api.remove(store, actions=True)
    api.ingest(store=store, actions=ACTIONS)  # it still counts as ingested
    assert not Cube.open(store).tables.actions and not api.verify(store).damage


def test_a_later_dividend_leaves_earlier_periods_alone(store):
    api.fit(store, "MKT", models="realized", by="quarter")
    api.ingest(store=store, actions=tapes.actions([], [("90005", "2024-06-03", 0.2)]))
    assert [is_stale(store, f"default-2024Q{n}") for n in (1, 2)] == [False, True]


def test_a_bad_file_changes_nothing(store, file, fcapm, tmp_path):
    before, prices = files_in(store), tmp_path / "late.csv"
    tapes.tape(tapes.raw(seed=1)).to_csv(prices, index=False)
    zero = file("symbol,date,split\nQQX,2024-06-03,0\n", "zero.csv")
    twice = file("id,symbol,start,end\n1,ZZ,2024-01-01,\n2,ZZ,2023-01-01,2024-06-01\n", "twice.csv")
    new = file("id,symbol\n7,MKT\n", "new.csv")
    for arguments in (
        [prices, "--names", new, "--actions", zero],
        [prices, "--names", twice],
        [file("time,price\nsoon,cheap\n", "bad.csv"), "--names", new],
    ):
        outcome = fcapm("ingest", "--store", store, *arguments)
        assert outcome.exit_code == 1 and outcome.stderr.splitlines()[-1].startswith("Error")
        assert files_in(store) == before
    assert fcapm("ingest", "--store", store, "--names", new, "--check").exit_code == 0
    assert fcapm("ingest", "--store", store).exit_code == 2
    assert files_in(store) == before


def test_a_study_file_names_them(store, tmp_path, file):
    shutil.copy(NAMES, tmp_path)
    api.ingest(tapes.tape(tapes.raw()), tmp_path / "other", actions=ACTIONS)
    api.run(file('store = "other"\n[ingest]\nnames = "names-plain.csv"\n', "study.toml"))
    pd.testing.assert_frame_equal(betas(tmp_path / "other"), betas(store))


def test_compact_and_remove_keep_them(store):
    api.ingest(store=store, actions=tapes.actions([], [("90005", "2024-06-03", 0.2)]))
    api.remove(store, stocks="QQB", end="2024-03-01")
    expected = betas(store)
    api.compact(store)
    assert len(list((store / "tables").glob("*/"))) == 3 and not is_stale(store)
    assert expected["id"].tolist() == ["90003", "90004", "90005", "90001"]
    assert len(api.tables.actions(store)) == 4


def damage(store, part):
    path = store / "tables" / Cube.open(store).manifest.tables[part] / "zarr.json"
    path.write_text(path.read_text().replace("2024-", "2023-", 1))


def test_damage_is_found_and_an_earlier_version_stands_in(store):
    expected = betas(store)
    api.ingest(store=store, actions=tapes.actions([], [("90005", "2024-06-03", 0.2)]))
    damage(store, "actions-2024")
    with pytest.raises(api.DataError, match="the actions of 2024"):
        api.verify(store)
    for refused in (lambda: betas(store), lambda: api.compact(store)):
        with pytest.raises(api.DataError, match="verify"):
            refused()
    assert "ingest later ones with --actions" in api.verify(store, repair=True).notes[0]
    pd.testing.assert_frame_equal(betas(store), expected)
    damage(store, "names")
    assert is_stale(store)
    assert "The names are lost" in api.verify(store, repair=True).notes[0]
    api.ingest(store=store, names=NAMES)
    assert not is_stale(store)


def test_a_damaged_list_of_files_loses_no_names(store):
    expected = betas(store)
    shutil.rmtree(store / "tables" / Cube.open(store).manifest.tables["files"])
    assert "count as new again" in api.verify(store, repair=True).notes[0]
    assert not is_stale(store) and betas(store).equals(expected)


def test_a_lost_commit_comes_back_with_its_names(store, tmp_path):
    other, bars = tmp_path / "other", tapes.raw()
    api.ingest(tapes.tape(bars[bars["day"] < "2024-04"]), other, actions=ACTIONS)
    api.ingest(tapes.tape(bars[bars["day"] > "2024-04"]), other, names=NAMES)
    expected = betas(other)
    for commit in sorted((other / "commits").glob("0*"))[1:]:
        shutil.rmtree(commit)
    api.verify(other, repair=True)
    assert not is_stale(other)
    pd.testing.assert_frame_equal(api.tables.betas(other), expected)


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_stores_of_earlier_formats_take_them(name, tmp_path):
    store = shutil.copytree(Path(__file__).parents[3] / "storage" / name, tmp_path / "store")
    cube = api.open_cube(store).load()
    stock, days = cube["stock"].values[0], cube["day"].dt.strftime("%Y-%m-%d").values
    names = pd.DataFrame({"id": ["1", "2"], "symbol": stock})
    names = names.assign(start=[None, days[5]], end=[days[4], None])
    api.ingest(store=store, names=names, actions=tapes.actions([("2", days[9], 2)], []))
    assert api.open_curves(store)["id"].sel(stock=[stock, f"{stock}@1"]).values.tolist() == [
        "2",
        "1",
    ]
    assert api.tables.actions(store)["status"].tolist() == ["already in the prices"]
    assert api.open_cube(store).load().equals(cube)
    assert not api.verify(store).damage
