"""What a fit says of the stocks for which a user's estimator failed."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from fcapm_dask.errors import listing

Failures = Mapping[str, Mapping[str, str]]  # model -> stock -> message


def failure_notes(of_sets: Iterable[Failures]) -> list[str]:
    """One for each model, with its commonest message."""
    stocks: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for failures in of_sets:
        for model, messages in failures.items():
            for stock, message in messages.items():
                stocks[model][message].add(stock)
    notes = []
    for model, by_message in stocks.items():
        message = max(by_message, key=lambda message: len(by_message[message]))
        rest = f" {len(by_message) - 1:,} other messages are in attrs['failures']."
        failed = listing(sorted(set().union(*by_message.values())))
        notes.append(f"{model} failed for {failed}: {message}." + rest * (len(by_message) > 1))
    return notes
