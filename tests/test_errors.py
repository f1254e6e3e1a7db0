import pickle

from fcapm_dask.errors import DataError, Message, code_of


def test_codes_and_sources_come_back_from_a_worker():
    sent = DataError("a.csv: cut off", code="cut", source="a.csv"), Message("too late", "clock")
    error, message = pickle.loads(pickle.dumps(sent))
    assert (str(error), error.code, error.source) == ("a.csv: cut off", "cut", "a.csv")
    assert (message, code_of(message)) == ("too late", "clock")


def test_a_message_becomes_plain_text():
    text = str(Message("too late", "clock"))
    assert type(text) is str and code_of(text) == ""
