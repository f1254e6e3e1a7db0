"""`ingest --check` reads and judges as an ingest does, and writes nothing."""

import pytest

import fcapm_dask
from fcapm_dask.errors import DataWarning, SettingError
from tests.ticks.markets import WEEK, candles, csv, in_order, plainly, ticks
from tests.ticks.support import bars, ingest_into, load, times, write_files

TRADES = in_order(*(ticks(name, WEEK) for name in "ABCDE"))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_sample_is_what_would_be_stored(tmp_path):
    summary = fcapm_dask.ingest(TRADES, check=True)
    prices, volumes = plainly(TRADES)
    assert (summary.shape, summary.prices_written, len(summary.sample)) == ((5, 5, 78), 0, 12)
    for bar in summary.sample:
        cell = f"{bar.stock} {bar.day} {bar.time}"
        assert (bar.price, bar.volume) == (prices[cell], volumes[cell])
    assert summary.files == fcapm_dask.ingest(TRADES, tmp_path / "store").files


def test_nothing_is_written_and_the_stores_grid_is_used(tmp_path, fcapm, monkeypatch):
    store = load(tmp_path, csv(candles(minutes=15))).store
    folder = write_files(tmp_path / "new", {"a.csv": csv(ticks(days=[*WEEK, "2024-01-15"]))})
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    for flags, count in (((), 78), (("--store", "none"), 78), (("--store", store), 26)):
        outcome = fcapm("ingest", folder, "--check", *flags)
        assert outcome.exit_code == 0 and "2024-01-15 were dropped" in outcome.stderr
        assert (
            f"Nothing was written. These files hold 1 stock, 5 days and {count}" in outcome.stdout
        )
    assert contents(tmp_path) == before


def test_a_bad_file_fails_the_check_after_the_others_warnings(tmp_path, fcapm):
    files = {"a.csv": csv(ticks(days=[*WEEK, "2024-01-15"])), "b.csv": "time,price\nnever,1\n"}
    outcome = fcapm("ingest", write_files(tmp_path, files), "--check")
    assert outcome.exit_code == 1
    assert "2024-01-15 were dropped" in outcome.stderr and "b.csv" in outcome.stderr


def test_a_check_gives_every_warning(tmp_path):
    days = [[*WEEK, f"2024-01-{day:02d}"] for day in (6, 7, 13, 14, 15, 20, 21, 27, 28)]
    pairs = [(a, b) for a in days for b in days if a < b][:24]
    files = {
        f"{n}.csv": csv(ticks(f"S{n}", [*a, b[-1]], count=20)) for n, (a, b) in enumerate(pairs)
    }
    folder = write_files(tmp_path / "in", files)
    assert ingest_into(None, folder, check=True).warnings.count("were dropped") == 24
    assert "more warnings" in ingest_into(tmp_path / "store", folder).warnings


def test_a_study_that_only_checks_fits_nothing(tmp_path):
    study = 'store = "store"\n[ingest]\ninputs = ["a.csv"]\ncheck = true\n[fit]\nmarket = "A"\n'
    write_files(tmp_path, {"study.toml": study, "a.csv": csv(ticks(days=[*WEEK, "2024-01-15"]))})
    with pytest.warns(DataWarning, match="2024-01-15"):
        assert fcapm_dask.run(tmp_path / "study.toml") is None
    assert not (tmp_path / "store").exists()


def test_without_a_check_a_store_is_needed():
    with pytest.raises(SettingError, match="--store"):
        fcapm_dask.ingest(TRADES)


def test_the_summary_holds_plain_text(tmp_path):
    moments = [*times("14:30", "20:55")]  # a day in UTC, whose warning has a code
    files = {"AAA.csv": bars(moments), "bad.csv": "%PDF-1.7"}
    summary = load(tmp_path, files, stamp="start", skip_bad_files=True).summary
    (warning,), (error,) = summary.files[0]["warnings"], summary.skipped.values()
    assert "busy hours" in warning and (type(warning), type(error)) == (str, str)
