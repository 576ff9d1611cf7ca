"""The pictures of the README and the manual, drawn by running their own examples."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
# An example, and the picture that comes straight after it, if there is one.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^\]]*\]\(([^)]*)\))?", re.DOTALL)


def draw_page(page: Path) -> None:
    """Run a page up to its last picture, and save the figure that each example drew last."""
    examples = EXAMPLE.findall(page.read_text())
    names: dict[str, object] = {}
    while any(picture for _, picture in examples):
        code, picture = examples.pop(0)
        exec(code, names)
        if picture:
            plt.gcf().savefig(page.parent / picture, dpi=80, bbox_inches="tight")
        plt.close("all")


def run() -> None:
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        draw_page(page)
