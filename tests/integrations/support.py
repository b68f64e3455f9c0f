"""The examples of docs/integrations.md, which the tests of each tool run as printed."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "integrations.md").read_text(encoding="utf-8")


def block(language, holding):
    found = re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    [text] = [text for text in found if holding in text]
    return text
