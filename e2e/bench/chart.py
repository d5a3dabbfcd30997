"""Draws docs/performance.svg from the tables of requests and of memory in docs/performance.md."""

from html import escape
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
# The first heading of the table that each panel shows, the panel's title, and whether a higher ratio is better.
PANELS = [
    ("Thousand requests per CPU-second", "Requests per CPU-second (the faster peer = 1, longer is better)", True),
    ("Bytes for each item", "Memory for each item (the smaller peer = 1, shorter is better)", False),
]
WIDTH, LEFT, UNIT, ROW = 760, 250, 140, 19
AHEAD, BEHIND = "#2a7ab0", "#c8622d"


def ratios(page: str, heading: str) -> list[tuple[str, float]]:
    """The name and the ratio of each row, in all tables that begin with this heading."""
    found = []
    for block in page.split("\n\n"):
        if block.startswith(f"| {heading} |"):
            head, _, *rows = ([cell.strip() for cell in line.split("|")[1:]] for line in block.splitlines())
            column = head.index("Ratio")
            found += [(row[0], float(row[column].strip("*"))) for row in rows if row[0] != "Geometric mean"]
    return found


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def draw(page: str) -> str:
    shapes, y = [], 0
    for heading, title, is_more_better in PANELS:
        shapes.append(text(12, y + 26, title, 'font-weight="bold"'))
        top = y = y + 38
        for name, ratio in ratios(page, heading):
            colour = AHEAD if ratio == 1 or (ratio > 1) == is_more_better else BEHIND
            shapes += [
                text(LEFT - 8, y + 12, name, 'text-anchor="end"'),
                f'<rect x="{LEFT}" y="{y}" width="{ratio * UNIT:.0f}" height="{ROW - 4}" fill="{colour}"/>',
                text(LEFT + max(ratio, 1) * UNIT + 6, y + 12, f"{ratio:.2f}"),
            ]
            y += ROW
        shapes.append(f'<path d="M{LEFT + UNIT} {top - 4}V{y}" stroke="black" stroke-dasharray="3 2"/>')
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 12}"'
    head += ' font-family="sans-serif" font-size="12">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *shapes, "</svg>", ""])


if __name__ == "__main__":
    (DOCS / "performance.svg").write_text(draw((DOCS / "performance.md").read_text()))
