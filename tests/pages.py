"""Run the examples of a Markdown page."""

import contextlib
import io
import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A Python block, perhaps indented in a list, and the text block that directly follows it, if any.
EXAMPLE = re.compile(
    r"^ *```python\n(?P<code>.*?)^ *```\n(?:\s*```text\n(?P<shown>.*?)^ *```)?", re.DOTALL | re.M
)


def run_page(page):
    """The namespace that the blocks leave, and for each what it printed and what the page shows."""
    text, namespace, outputs = page.read_text("utf-8"), {"__name__": "__main__"}, []
    for example in EXAMPLE.finditer(text):
        # The padding makes a traceback point at the page's own lines.
        code = "\n" * text.count("\n", 0, example.start("code")) + textwrap.dedent(example["code"])
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        outputs.append((printed.getvalue(), example["shown"]))
    assert len(outputs) == len(re.findall(r"^ *```python", text, re.M)), "a block was missed"
    return namespace, outputs
