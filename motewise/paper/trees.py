"""The expression trees of Figure 6, and their published results from Table 3.

The available copy of the paper lacks the drawings, so shapes and sizes are inferred from the table.
"""

from dataclasses import dataclass

from controller.planning.problem import Dag, Vertex

ROOT = "root"
FIELD_NODES = 30
"""The size of the fields of section 6.2."""

_SHAPES = {
    "1": ("II", {"C": "AB"}),
    "2": ("III", {"D": "ABC"}),
    "3": ("III", {"C": "AB", "E": "CD"}),
    "4": ("IV", {"C": "AB", "F": "DE", "G": "CF"}),
}

MEASURES = ("greedy", "max", "min", "mean", "median", "pct95")
"""The columns of Table 3: GreedyMCP's placement, then statistics over all placements."""


@dataclass(frozen=True)
class ExpressionTree:
    """One row of Table 3."""

    name: str
    sizes: tuple[int, ...]
    """The sizes of the vertices A, B, C and so on."""
    published: tuple[int, ...]
    """The paper's mean rounds, in the order of MEASURES."""

    @property
    def topology(self) -> str:
        return _SHAPES[self.name[1]][0]

    @property
    def dag(self) -> Dag:
        """The leaves are pinned to nodes 2, 3 and so on, in alphabetical order."""
        operators = _SHAPES[self.name[1]][1]
        names = "ABCDEFG"[: len(self.sizes)]
        leaves = [name for name in names if name not in operators]
        vertices = [
            Vertex(name, size, tuple(operators[name]))
            if name in operators
            else Vertex(name, size, hosts=(2 + leaves.index(name),))
            for name, size in zip(names, self.sizes, strict=True)
        ]
        return Dag(ROOT, (*vertices, Vertex(ROOT, 0, (names[-1],))))


TREES = (
    ExpressionTree("T11", (1, 1, 1), (17531, 17531, 6145, 7106, 6589, 9556)),
    ExpressionTree("T12", (5, 2, 1), (6503, 6503, 2422, 2680, 2489, 3290)),
    ExpressionTree("T13", (1, 2, 5), (9034, 9034, 2140, 2642, 2426, 2686)),
    ExpressionTree("T21", (1, 1, 1, 1), (16967, 16967, 4601, 5483, 4963, 6537)),
    ExpressionTree("T22", (5, 2, 1, 1), (4905, 4905, 2137, 2373, 2215, 2832)),
    ExpressionTree("T31", (1, 1, 1, 1, 1), (16968, 16968, 4588, 6279, 6464, 6639)),
    ExpressionTree("T32", (5, 2, 1, 1, 1), (6534, 6534, 2143, 2616, 2483, 3299)),
    ExpressionTree("T33", (5, 2, 1, 2, 1), (6534, 6534, 1928, 2547, 2482, 3299)),
    ExpressionTree("T34", (1, 2, 5, 2, 1), (8710, 8710, 1859, 2390, 2402, 2495)),
    ExpressionTree("T35", (5, 2, 1, 2, 5), (6532, 6532, 1302, 2301, 2391, 2482)),
    ExpressionTree("T41", (1, 1, 1, 1, 1, 1, 1), (16928, 16928, 2960, 5854, 6367, 6600)),
    ExpressionTree("T42", (5, 2, 1, 1, 1, 1, 1), (6577, 6577, 1697, 2572, 2484, 3289)),
    ExpressionTree("T43", (5, 2, 1, 5, 2, 1, 1), (6482, 6482, 1186, 2322, 2471, 2496)),
    ExpressionTree("T44", (5, 2, 1, 5, 2, 1, 5), (6482, 6482, 942, 2200, 2459, 2495)),
)
