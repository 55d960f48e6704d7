"""The checkout's root, and the code in its docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def code_block(page, heading=""):
    """The first Python block after a heading."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.search(r"```python\n(.*?)```", text[text.index(heading) :], re.DOTALL)[1]
