"""The code of docs/recipes.md, which this prints when it is run."""

import re
from pathlib import Path

PAGE = Path(__file__).resolve().parents[3] / "docs/recipes.md"


def source() -> str:
    imports, *recipes = re.findall(r"^```python\n(.*?)^```$", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    return f"{imports}\n" + "\n\n".join(recipes)


if __name__ == "__main__":
    print(source(), end="")
