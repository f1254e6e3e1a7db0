"""Ingesting into a store that is damaged, or that a repair has left with a hole."""

import shutil

import pytest

import fcapm_dask
from fcapm_dask import DataWarning, open_cube, verify
from fcapm_dask.store import commits
from fcapm_dask.store.folder import Folder
from tests.store.harm import (
    DAYS,
    HARMS,
    PRICES,
    TICKS,
    assert_part_of,
    cube,
    current,
    prices_state,
    repair_and_ingest,
    write_ticks,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*still missing")


def test_a_lost_correction_does_not_uncover_the_price_that_it_replaced(ingested, inputs, tmp_path):
    earlier = set(ingested.glob(PRICES))
    fix = write_ticks(tmp_path / "fix.csv", ["AAA"], DAYS[1:2], 101, ["10:01:05"])
    fcapm_dask.ingest(fix, ingested, **TICKS)
    whole = cube(ingested)
    HARMS["flipped"](*set(ingested.glob(PRICES)) - earlier)
    (loss,) = verify(ingested, repair=True).missing
    assert (loss.stocks, loss.first_day, loss.last_day) == (("AAA",), DAYS[1], DAYS[1])
    assert_part_of(ingested, whole)
    repair_and_ingest(ingested, inputs, fix)
    assert cube(ingested).identical(whole)


@pytest.mark.filterwarnings("error:.*not what they were")
@pytest.mark.parametrize("order", ["together", "oldest first", "newest first"])
def test_old_files_undo_no_correction_and_no_removal(order, ingested, inputs, tmp_path):
    fix = write_ticks(tmp_path / "a-fix.csv", ["AAA"], DAYS[1:2], 101, ["10:00:05"])
    fcapm_dask.ingest(fix, ingested, **TICKS)
    fcapm_dask.remove(ingested, stocks="BBB", start=DAYS[2], end=DAYS[2])
    fcapm_dask.compact(ingested)
    whole, state = cube(ingested), prices_state(ingested)
    HARMS["truncated"](current(ingested, PRICES))
    runs = {
        "together": [[fix, inputs]],
        "oldest first": [inputs, fix],
        "newest first": [fix, inputs],
    }
    repair_and_ingest(ingested, *runs[order])
    assert cube(ingested).identical(whole) and prices_state(ingested) == state


def test_a_file_that_has_grown_fills_the_hole_of_its_earlier_version(tmp_path):
    path, store = write_ticks(tmp_path / "all.csv", ["AAA"], DAYS[:2]), tmp_path / "store"
    fcapm_dask.ingest(path, store, **TICKS)
    HARMS["missing"](current(store, PRICES))
    repair_and_ingest(store, write_ticks(path, ["AAA"], DAYS[:3]))
    assert cube(store).price.count() == 9


def test_a_hole_that_is_filled_with_other_values_gets_a_warning(ingested, inputs):
    HARMS["missing"](current(ingested, PRICES))
    verify(ingested, repair=True)
    with pytest.warns(DataWarning, match="not what they were before the damage"):
        fcapm_dask.ingest(inputs, ingested, **TICKS, price="mid")


@pytest.mark.parametrize("repaired", [True, False])
def test_files_whose_records_are_lost_undo_no_correction(repaired, ingested, inputs, tmp_path):
    fix = write_ticks(tmp_path / "fix.csv", ["AAA"], DAYS[1:2], 101, ["10:01:05"])
    fcapm_dask.ingest(fix, ingested, **TICKS)
    fcapm_dask.compact(ingested)
    whole = cube(ingested)
    for path in ingested.glob("inputs/*/zarr.json"):
        HARMS["flipped"](path)
    if repaired:
        assert not verify(ingested, repair=True).missing
    with pytest.warns(DataWarning, match="1 price did not replace the stored"):
        fcapm_dask.ingest(inputs, ingested, **TICKS)
    assert cube(ingested).identical(whole) and not verify(ingested).damage
    newer = write_ticks(tmp_path / "newer.csv", ["AAA"], DAYS[1:2], 102, ["10:01:05"])
    assert fcapm_dask.ingest(newer, ingested, **TICKS).prices_replaced == 1


def test_a_lost_log_is_taken_from_the_state_before_a_removal(inputs, tmp_path):
    for name in ("late", "new"):
        fcapm_dask.ingest(inputs / f"{name}.csv", tmp_path, **TICKS)
    while len(commits.latest(Folder.at(tmp_path)).logs) == 1:  # so that the removal rewrites it all
        fcapm_dask.ingest(inputs / "new.csv", tmp_path, **TICKS, force=True)
    fcapm_dask.remove(tmp_path, stocks="AAA")
    (log,) = commits.latest(Folder.at(tmp_path)).logs
    HARMS["missing"](tmp_path / "inputs" / log / "zarr.json")
    repair_and_ingest(tmp_path, inputs / "new.csv")
    assert "AAA" not in open_cube(tmp_path).stock


def test_a_hole_can_be_filled_after_its_record_is_lost(ingested, inputs):
    whole = cube(ingested)
    for pattern in (PRICES, "inputs/*/zarr.json"):
        HARMS["flipped"](current(ingested, pattern))
        verify(ingested, repair=True)
    repair_and_ingest(ingested, inputs)
    assert cube(ingested).identical(whole)


@pytest.mark.parametrize(
    ("pattern", "upkeep"),
    [
        *((p, "[compact]\nover = 0") for p in ("price/c.*", "cube/*/zarr.json", "in*/*/zarr.json")),
        ("price/c.*", "[verify]"),
        ("price/c.*", "[compact]\n[verify]\nrepair = true"),
    ],
)
def test_damage_does_not_stop_tonights_ingest(pattern, upkeep, ingested, inputs, tmp_path, fcapm):
    incoming = shutil.copytree(inputs, tmp_path / "incoming")
    write_ticks(incoming / "tonight.csv", ["AAA", "CCC"], ["2021-01-06"])
    whole = shutil.copytree(ingested, tmp_path / "whole")
    fcapm_dask.ingest(incoming, whole, **TICKS)
    study = tmp_path / "study.toml"
    study.write_text(f'store = "ingested"\n{upkeep}\n[ingest]\ninputs = "incoming"\nstamp = "tick"')
    HARMS["flipped"](current(ingested, pattern))
    outcome = fcapm("run", study)
    assert outcome.exit_code == (upkeep == "[verify]") and "--repair" in outcome.stderr
    assert open_cube(ingested).price.sel(day="2021-01-06").count() == 6
    if "repair" not in upkeep:
        repair_and_ingest(ingested, incoming)
    assert cube(ingested).identical(cube(whole))


def test_a_file_that_repeats_damaged_days_gives_its_new_ones_and_is_read_again(ingested, tmp_path):
    window = write_ticks(tmp_path / "window.csv", ["CCC"], [DAYS[5], "2021-01-06"], 101)
    whole = shutil.copytree(ingested, tmp_path / "whole")
    fcapm_dask.ingest(window, whole, **TICKS)
    for chunk in ingested.glob("cube/2021*/price/c.*"):
        HARMS["missing"](chunk)
    with pytest.warns(DataWarning, match="ingest it again after the repair"):
        assert fcapm_dask.ingest(window, ingested, **TICKS).prices_written == 3
    repair_and_ingest(ingested, [*verify(ingested, repair=True).missing[0].inputs, window])
    assert cube(ingested).identical(cube(whole)) and prices_state(ingested) == prices_state(whole)
