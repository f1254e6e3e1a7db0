import numpy as np

from fcapm_dask.curves.ownership import OwnedActions
from fcapm_dask.securities import Action
from fcapm_dask.store.tables import Tables

ROWS = [
    ("B", Action("", "B", "2024-03-01", None, 0.5, False)),
    (None, Action("", "X", "2024-01-02", 3.0, 0.1, False)),
    ("A", Action("", "A", "2024-03-01", 0.5, 0.2, True)),
    ("A", Action("", "A", "2024-02-01", 1.0, 0.3, False)),
    ("A", Action("7", "", "2024-03-01", 2.0, None, False)),
    ("B", Action("", "B", "2024-04-01", 4.0, None, False)),
]


def owned(rows):
    columns = Tables(actions=[action for _, action in rows]).action_columns
    return OwnedActions(columns, [stock for stock, _ in rows], ["A", "AB", "B"])


def test_each_stock_has_one_action_a_day_in_order_of_time():
    actions, both = owned(ROWS), Action("7", "", "2024-03-01", 2.0, 0.2, False)
    assert dict(actions) == {"A": [ROWS[3][1], both], "B": [ROWS[0][1], ROWS[5][1]]}
    assert actions.doubled() == {("A", "2024-03-01"): both}
    assert actions.all_splits() == [("A", both), ROWS[5]]
    assert actions.splits_of("B") == [ROWS[5]]
    assert actions.at(actions.one_dividend_a_day()) == [ROWS[3], ROWS[0]]
    np.testing.assert_array_equal(actions.dividends, [0.3, 0.2, 0.5, np.nan])


def test_none_is_owned():
    for actions in (owned([]), owned(ROWS[1:2])):
        assert not (actions or actions.all_splits() or len(actions.one_dividend_a_day()))
