"""The printed words for what was detected, which differ from the terms that a store keeps."""

import fcapm_dask
from fcapm_dask.cli.ingest import in_words


def test_ticks_and_bars_are_told_in_words_and_returned_in_terms(tmp_path):
    path = tmp_path / "AAA.csv"
    path.write_text(
        "time,price\n2024-01-02T15:00Z,10\n2024-01-02T15:05Z,11\n2024-01-02T15:10Z,10\n"
    )
    ticks, bars = (
        fcapm_dask.ingest(path, check=True, stamp=stamp).files[0]["detected"]
        for stamp in ("tick", "end")
    )
    assert (ticks["layout"], ticks["rows"]) == ("plain", "trades, ticks")
    assert {
        "layout: an ordinary table, of no known vendor",
        "rows: single trades, each at its own time",
        "time zone: given by the timestamps themselves",
    } < set(in_words(ticks))
    assert {
        "rows: 5-minute bars of trades",
        "timestamps: at the end of each bar (as --stamp says)",
    } < set(in_words(bars))


def test_unknown_terms_are_printed_as_they_are():
    assert list(in_words({"rows": "auctions", "tape": "C"})) == ["rows: auctions", "tape: C"]
