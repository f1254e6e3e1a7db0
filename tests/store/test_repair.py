"""Whatever file is damaged, verify says so, and a repair and an ingest give the store back."""

import shutil

import pytest
import xarray as xr

import fcapm_dask
from fcapm_dask import DataError, open_results, verify
from fcapm_dask.store import segments
from tests.conftest import ROOT
from tests.engine.s3_server import s3_service
from tests.store.harm import (
    DAYS,
    HARMS,
    PRICES,
    TICKS,
    assert_part_of,
    cube,
    current,
    current_files,
    prices_state,
    repair_and_ingest,
    write_ticks,
)
from tests.stores import files_in, sessions

pytestmark = pytest.mark.filterwarnings("ignore:.*still missing")


KINDS = [
    *(f"cube/*/{name}/c.*" for name in ("price", "volume", "spread", "stock", "day")),
    *(f"{group}zarr.json" for group in ("cube/*/price/", "cube/*/time/", "cube/*/", "ingested/")),
    *(f"{folder}/*/zarr.json" for folder in ("indexes", "inputs", "commits")),
]


@pytest.mark.parametrize(
    ("pattern", "harm"), [(p, [*HARMS][(n + n // 3) % 3]) for n, p in enumerate(KINDS * 2)]
)
def test_any_file_can_be_lost(pattern, harm, ingested, inputs, fcapm):
    whole, state, victim = cube(ingested), prices_state(ingested), current(ingested, pattern)
    HARMS[harm](victim)
    before, found = files_in(ingested), fcapm("verify", ingested)
    assert found.exit_code == 1 and "fcapm verify STORE --repair" in found.stderr
    assert victim.relative_to(ingested).as_posix() in found.stdout
    assert files_in(ingested) == before

    outcome = verify(ingested, repair=True)
    assert before.keys() <= files_in(ingested).keys()
    assert_part_of(ingested, whole)
    is_chunk = victim.parent.name in whole.data_vars and victim.name != "zarr.json"
    assert bool(outcome.missing) == is_chunk == (prices_state(ingested) != state)
    assert cube(ingested).identical(whole) != is_chunk

    fcapm_dask.ingest(inputs, ingested, **TICKS)
    fcapm_dask.compact(ingested)
    assert cube(ingested).identical(whole) and prices_state(ingested) == state
    assert not verify(ingested).missing and not fcapm_dask.ingest(inputs, ingested, **TICKS).files


def test_a_sound_store_is_read_whole_and_left_alone(ingested, fcapm):
    before = files_in(ingested)
    for flags in ([], ["--repair"]):
        outcome = fcapm("verify", ingested, *flags)
        assert outcome.exit_code == 0 and "State 3 is sound" in outcome.stdout
    assert verify(ingested).files_read == len(current_files(ingested)) - 2  # commit and marker
    assert files_in(ingested) == before


def test_only_the_damaged_chunk_is_named_and_dropped(tmp_path, monkeypatch, fcapm):
    monkeypatch.setattr(segments, "CHUNK_STOCKS", 2)
    monkeypatch.setattr(segments, "CHUNK_CELLS", 2 * 2 * 13)
    folder, store = tmp_path / "in", tmp_path / "store"
    for stock in "ABCD":
        for part, days in (("early", DAYS[:2]), ("late", DAYS[2:4])):
            write_ticks(folder / f"{stock}-{part}.csv", [stock], days)
    fcapm_dask.ingest(folder, store, **TICKS)
    whole, names = cube(store), [str(folder / f"{stock}-late.csv") for stock in "CD"]
    HARMS["flipped"](current(store, "price/c.1.1.0"))
    what = f"the prices of C, D from {DAYS[2]} to {DAYS[3]}\n  input files: {', '.join(names)}\n"
    assert f"Damaged: {what}" in fcapm("verify", store).stdout

    repaired = fcapm("verify", store, "--repair")
    assert repaired.exit_code == 0 and f"Still missing: {what}" in repaired.stdout
    expected = whole.copy(deep=True)
    for values in expected.values():
        values[2:, 2:] = float("nan")
    xr.testing.assert_identical(cube(store), expected)
    for command in ("verify", "info", "compact"):
        outcome = fcapm(command, store)
        assert outcome.exit_code == 0 and "still missing" in outcome.stdout + outcome.stderr
    assert [file["name"] for file in fcapm_dask.ingest(folder, store, **TICKS).files] == names
    assert cube(store).identical(whole) and "missing" not in fcapm("info", store).stdout


def test_a_lost_volume_costs_no_price(ingested):
    whole = cube(ingested)
    HARMS["missing"](current(ingested, "cube/2020*/volume/c.*"))
    (loss,) = verify(ingested, repair=True).missing
    assert loss.describe() == f"the volumes of AAA, BBB from {DAYS[0]} to {DAYS[3]}"
    assert cube(ingested)[["price", "spread"]].identical(whole[["price", "spread"]])


def test_an_earlier_state_gives_the_values_but_not_those_that_were_removed(ingested):
    fcapm_dask.remove(ingested, stocks="AAA", start=DAYS[1], end=DAYS[2])
    whole, state = cube(ingested), prices_state(ingested)
    HARMS["flipped"](current(ingested, PRICES))
    before = files_in(ingested)
    with pytest.raises(DataError, match=r"damaged; .* --repair"):
        fcapm_dask.compact(ingested)
    assert files_in(ingested) == before
    assert not verify(ingested, repair=True).missing
    assert cube(ingested).identical(whole) and prices_state(ingested) == state


def test_a_segment_of_which_nothing_is_left(ingested, inputs):
    fcapm_dask.compact(ingested)
    whole, state = cube(ingested), prices_state(ingested)
    for path in (*ingested.glob("cube/2020*"), ingested / "indexes"):
        shutil.rmtree(path)
    (loss,) = verify(ingested, repair=True).missing
    assert loss.inputs == (str(inputs / "old.csv"),) and prices_state(ingested) != state
    repair_and_ingest(ingested, inputs)
    assert cube(ingested).identical(whole) and prices_state(ingested) == state


@pytest.mark.parametrize("change", ["first ingest", "removal", "compaction"])
def test_a_change_outlasts_its_commit(change, ingested, inputs):
    if change == "first ingest":
        shutil.rmtree(ingested)
        fcapm_dask.ingest(inputs, ingested, **TICKS)
    elif change == "removal":
        fcapm_dask.remove(ingested, stocks="AAA", start=DAYS[1])
    else:
        fcapm_dask.compact(ingested)
    whole, state = cube(ingested), prices_state(ingested)
    for victim in (current(ingested, "commits/*/zarr.json"), ingested / "zarr.json"):
        HARMS["truncated"](victim)
    repair_and_ingest(ingested)
    fcapm_dask.compact(ingested)
    assert cube(ingested).identical(whole) and prices_state(ingested) == state


def test_without_any_commit_a_compacted_store_is_not_given_up(ingested):
    fcapm_dask.compact(ingested)
    shutil.rmtree(ingested / "commits")
    before = files_in(ingested)
    with pytest.raises(DataError, match="copy that folder again"):
        verify(ingested, repair=True)
    assert files_in(ingested) == before


def test_a_repair_can_be_undone_once_a_copy_turns_up(ingested):
    whole, victim = cube(ingested), current(ingested, PRICES)
    copy = victim.read_bytes()
    HARMS["flipped"](victim)
    verify(ingested, repair=True)
    victim.write_bytes(copy)
    assert fcapm_dask.restore(ingested).change == "restore of state 3"
    assert cube(ingested).identical(whole) and not verify(ingested).missing


def test_what_is_not_our_store_is_not_repaired(tmp_path):
    (tmp_path / "zarr.json").write_text("{")
    with pytest.raises(DataError, match="not a store"):
        verify(tmp_path, repair=True)
    assert [path.name for path in tmp_path.iterdir()] == ["zarr.json"]


def test_a_file_that_cannot_be_reached_is_not_taken_for_lost(ingested, monkeypatch):
    def refuse_chunks(path):
        if path.name.startswith("c."):
            raise PermissionError(13, "Permission denied")
        return read(path)

    before, read = files_in(ingested), type(ingested).read_bytes
    with monkeypatch.context() as patch, pytest.raises(DataError, match="Permission denied"):
        patch.setattr(type(ingested), "read_bytes", refuse_chunks)
        verify(ingested, repair=True)
    assert files_in(ingested) == before


def test_a_flipped_digit_in_an_arrays_metadata_is_never_misread(ingested):
    victim = current(ingested, "cube/2020*/price/zarr.json")
    victim.write_text(victim.read_text().replace('"chunk_shape": [2, 4', '"chunk_shape": [2, 5'))
    with pytest.raises(DataError, match="damaged"):
        cube(ingested)


@pytest.mark.parametrize("command", ["info", "remove --stocks AAA", "compact", "ingest"])
def test_the_remedy_in_the_message_works(command, ingested, inputs, fcapm):
    arguments = [*command.split(), ingested]
    if command == "ingest":
        arguments[1:1] = [inputs, "--force", "--stamp", "tick", "--store"]
    HARMS["flipped"](current(ingested, PRICES))
    refused = fcapm(*arguments)
    assert refused.exit_code == 1 and "run fcapm verify STORE --repair" in refused.stderr
    assert fcapm("verify", ingested, "--repair").exit_code == fcapm(*arguments).exit_code == 0


@pytest.fixture
def by_year(made_once, tmp_path):
    def make(folder):
        days = [session.day for session in sessions(100, start="2020-10-20")]
        times = [f"{minute // 60}:{minute % 60:02d}:05" for minute in range(600, 960, 30)]
        ticks = write_ticks(folder / "ticks.csv", ["AAA", "BBB", "MKT"], days, times=times)
        fcapm_dask.ingest(ticks, folder / "store", **TICKS)
        fcapm_dask.fit(folder / "store", "MKT", models="realized", by="year")

    return shutil.copytree(made_once("repair-by-year", make), tmp_path / "by-year") / "store"


def test_a_fit_is_stale_for_as_long_as_its_prices_are_missing(by_year):
    def stale():
        return [open_results(by_year, f"default-{year}").attrs["stale"] for year in (2020, 2021)]

    HARMS["flipped"](current(by_year, PRICES))
    verify(by_year, repair=True)
    assert stale() == [True, False]
    repair_and_ingest(by_year, by_year.with_name("ticks.csv"))
    assert stale() == [False, False]


@pytest.mark.parametrize(
    ("pattern", "fitted_twice", "years_left"),
    [
        ("rmspe/c.*", False, 1),
        ("results/*/zarr.json", False, 1),
        ("rmspe/c.*", True, 2),
        ("rmspe/zarr.json", False, 2),
        ("results/*/stock/c.0", False, 2),
    ],
)
def test_damaged_results_are_mended_or_fitted_again(pattern, fitted_twice, years_left, by_year):
    def fit(force):
        return fcapm_dask.fit(by_year, "MKT", models="realized", by="year", force=force).load()

    expected = fit(fitted_twice)
    HARMS["flipped"](current(by_year, pattern))
    with pytest.raises(DataError, match="damaged in the results 'default-202"):
        verify(by_year)
    repair_and_ingest(by_year)
    assert open_results(by_year).sizes["year"] == years_left and fit(False).equals(expected)


def test_a_fit_outlasts_its_commit_unless_it_was_by_year(by_year):
    HARMS["missing"](current(by_year, "commits/*/zarr.json"))
    assert "Given up: the fit 'default-2021'; do it again." in verify(by_year, repair=True).notes
    expected = fcapm_dask.fit(by_year, "MKT", models="realized").load()
    HARMS["flipped"](current(by_year, "commits/*/zarr.json"))
    repair_and_ingest(by_year)
    fcapm_dask.compact(by_year)
    assert open_results(by_year).identical(expected)


def test_a_compaction_keeps_the_old_segments_until_the_new_one_reads_back(ingested, monkeypatch):
    def seal_badly(segment, index):
        seal(segment, index)
        segment.folder.write("stock/c.0", b"not what was written")

    whole, seal = cube(ingested), segments.Segment.seal
    with monkeypatch.context() as patch, pytest.raises(DataError, match=r"stock/c\.0: .* damaged"):
        patch.setattr(segments.Segment, "seal", seal_badly)
        fcapm_dask.compact(ingested)
    assert cube(ingested).identical(whole) and not verify(ingested).damage


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2-full"])
def test_the_stores_of_earlier_releases_are_sound(name):
    assert not verify(ROOT / "storage" / name).damage


@pytest.mark.parametrize("name", ["format-1", "format-2"])
@pytest.mark.parametrize("pattern", ["cube/*/zarr.json", "price/c.*", "commits/*/zarr.json"])
def test_the_stores_of_earlier_releases_are_repaired(name, pattern, tmp_path):
    store = shutil.copytree(ROOT / "storage" / name, tmp_path / name)
    whole, state = cube(store), prices_state(store)
    HARMS["flipped"](current(store, pattern))
    outcome = verify(store, repair=True)
    assert_part_of(store, whole)
    assert cube(store).identical(whole) == (prices_state(store) == state) == (not outcome.missing)
    assert bool(outcome.missing) == (pattern == "price/c.*")
    assert not verify(store).damage and fcapm_dask.compact(store).segments_after == 1


def test_prices_of_format_1_are_taken_from_an_earlier_state(tmp_path):
    store = shutil.copytree(ROOT / "storage" / "format-1", tmp_path / "store")
    fcapm_dask.remove(store, stocks="AAA", start="2024-03-01")
    whole = cube(store)
    HARMS["missing"](current(store, "price/c.*"))
    assert not verify(store, repair=True).missing and cube(store).identical(whole)


@pytest.mark.long
def test_in_a_bucket_with_worker_processes(ingested, inputs):
    fcapm_dask.remove(ingested, stocks="AAA", start=DAYS[5])
    whole, store = cube(ingested), "s3://bucket/store"
    HARMS["missing"](current(ingested, PRICES))
    HARMS["flipped"](current(ingested, "cube/2021*/price/c.*"))
    with s3_service() as s3:
        s3.files.put(f"{ingested}/", f"{store}/", recursive=True)
        with pytest.raises(DataError, match="1 more part"):
            verify(store)
        (loss,) = verify(store, repair=True, scheduler="processes", workers=1).missing
        assert loss.inputs == (str(inputs / "old.csv"),)
        fcapm_dask.ingest(inputs, store, **TICKS)
        assert cube(store).identical(whole) and not verify(store).missing
