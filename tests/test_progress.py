import nbclient
import nbformat

from fcapm_dask.progress import progress

CELL = """
from fcapm_dask import progress
progress.REDRAW_SECONDS = 0
print("mine")
for label in ("Reading <a>", "Fitting"):
    with progress.progress(label, 2) as advance:
        advance()
"""


def test_a_script_shows_nothing(capfd):
    with progress("Fitting", 2) as advance:
        advance()
    assert capfd.readouterr() == ("", "")


def test_a_notebook_shows_bars_and_saves_none():
    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *where):
            shown.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *where)

    shown, notebook = [], nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    Watching(notebook).execute()
    assert any('Reading &lt;a&gt; <progress value="1" max="2">' in text for text in shown)
    assert any('Fitting <progress value="0"' in text for text in shown)
    printed, emptied = notebook.cells[0].outputs
    assert printed.text == "mine\n" and not any(emptied.data.values())
