from dataclasses import replace

import pytest

from fcapm_dask.files import batches
from fcapm_dask.files.dialect import key
from tests.files.support import cells_of, read, source_of, table_of

HEADERS = [
    ("gbk", "时间,收盘"),
    ("gbk", "time,价格(元)"),
    ("big5", "時間,收盤價"),
    ("cp932", "日時,終値"),
    ("cp949", "시간,종가"),
    ("cp1254", "Tarih,KAPANIŞ"),
    ("cp1254", "Tarih,Açılış"),
    ("cp1251", "<ВРЕМЯ>,Цена"),
    ("cp1252", "Heure,Clôture"),
    ("cp1252", "Zeit,Eröffnung €"),
    ("cp1250", "Czas,Wartość"),
    ("utf-8", "时间,收盘"),
]
NAMES = "时间 收盘 价格 時間 收盤價 日時 終値 시간 종가 kapanis acilis время цена cloture eroffnung"
KNOWN = frozenset(map(key, [*NAMES.split(), "wartosc", "time"]))


@pytest.mark.parametrize(("page", "header"), HEADERS, ids=[page for page, _ in HEADERS])
def test_known_names_tell_the_page_of_a_short_header(page, header, tmp_path):
    content = f"{header}\n2024-01-02 10:01:05,1.5\n".encode(page)
    assert list(read(tmp_path, content, known=KNOWN)) == header.split(",")


def test_all_of_a_file_is_in_the_page_of_its_head(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BLOCK_BYTES", 100)
    assert "茅台".encode("gbk").decode()  # valid UTF-8 as well
    content = ("时间,symbol,收盘\n" + "2024-01-02 10:01:05,茅台,1.5\n" * 20).encode("gbk")
    table = table_of(source_of(tmp_path, content), known=KNOWN)
    assert set(cells_of(table)["symbol"]) == {"茅台"}
    assert set(cells_of(table, (300, 500))["symbol"]) == {"茅台"}


def test_another_file_under_the_same_header_may_be_utf8(tmp_path):
    text = "time,symbol,price\n2024-01-02 10:01:05,NÉ,1.5\n"
    table = table_of(source_of(tmp_path, text.encode("cp1252")))
    other = replace(table, source=source_of(tmp_path, text, "other.csv"))
    assert cells_of(table)["symbol"] == cells_of(other)["symbol"] == ["NÉ"]
