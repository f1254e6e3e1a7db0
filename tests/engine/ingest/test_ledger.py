"""Fingerprints depend on values alone. tests/promises pins them for every kind of file."""

from dataclasses import dataclass, fields, make_dataclass, replace

import pytest
import xxhash

from fcapm_dask.engine.ingest.ledger import Fingerprint, IngestLedger
from fcapm_dask.files.sources import Source
from fcapm_dask.settings.fields import setting, switch
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.ticks.calendars import make_grid
from fcapm_dask.ticks.detect.sniff import Sniffer
from fcapm_dask.ticks.timetable import Exchange

SOURCE = Source("AAA.csv", "s3://ticks/AAA.csv", content="c0ffee", tag='"7"')
TEXTS = (
    "(('plain', Columns(shared={'time': 0, 'price': 1}, by_symbol={}, closes=False), "
    "Clock(zone='UTC', order=None, time_unit=None, day=None), 'AAA', 'point', (), 'tick'), "
    "'trade')",
    "('s3://ticks/AAA.csv', (None, None, 'UTC', None, (), None, 'trade', None, None, False))",
    "('\"7\"',)",
)
STORED = "-".join(["c0ffee", *(xxhash.xxh3_64_hexdigest(text.encode()) for text in TEXTS)])
RECORD = {"name": "AAA.csv", "fingerprint": STORED, "detected": {"symbol": "AAA"}}


@dataclass(frozen=True, kw_only=True)
class LaterSettings(IngestSettings):
    adjust: bool = setting(False, switch, "", "A setting of a later release.")


@pytest.fixture
def plan(tmp_path):
    (path := tmp_path / "AAA.csv").write_text("time,price\n2024-01-02 15:01:05,10.5\n")
    source, exchange = Source("AAA.csv", str(path)), Exchange(make_grid("24/7", 300))
    return Sniffer(source, IngestSettings(), exchange).sniff().plan


def refactored(value, **changes):
    """The same values in a class of another name, in reverse order, after a new field."""
    values = {field.name: getattr(value, field.name) for field in reversed(fields(value))}
    return make_dataclass("Renamed", ["added", *values])(0, **values | changes)


def test_the_stored_format(plan):
    assert str(IngestLedger(IngestSettings(tz="UTC"), []).fingerprint(SOURCE, plan)) == STORED


def test_no_class_name_field_order_or_new_default_makes_a_known_file_look_new(plan):
    spec = plan.spec
    parts = {name: refactored(getattr(spec, name)) for name in ("columns", "clock", "table")}
    plan = refactored(plan, spec=refactored(spec, **parts), stamping=refactored(plan.stamping))
    ledger = IngestLedger(LaterSettings(tz="UTC"), [RECORD])
    assert str(ledger.fingerprint(SOURCE, plan)) == STORED
    assert ledger.has_same_tag(SOURCE) and ledger.already_ingested(SOURCE)
    assert ledger.earlier_parsings(SOURCE, plan) == {Fingerprint.parse(STORED).parsing}


def test_a_later_setting_counts_once_it_is_given():
    ledger = IngestLedger(LaterSettings(tz="UTC", adjust=True), [RECORD])
    assert not (ledger.has_same_tag(SOURCE) or ledger.already_ingested(SOURCE))


def test_settings_that_change_no_price_do_not_count():
    settings = IngestSettings(tz="UTC", calendar="XLON", bar="1m", close="continuous")
    assert IngestLedger(replace(settings, skip_bad_files=True), [RECORD]).already_ingested(SOURCE)
