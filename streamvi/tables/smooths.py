"""What s(x, k, by) in a formula stands for: ordinary terms, and some penalised columns."""

from collections.abc import Callable
from dataclasses import dataclass

from streamvi.errors import InputError
from streamvi.inference.splines import LEAST_K, MOST_K
from streamvi.tables.syntax import Node

POPULATION_K, GROUP_K = 20, 10


@dataclass(frozen=True)
class Smooth:
    x: Node
    k: int
    by: Node | None

    @classmethod
    def read(cls, call: Node, k: int, error: Callable[[str, Node], InputError]) -> "Smooth":
        """`k` is the default."""
        given = dict(zip(call.keywords, call.parts, strict=True))
        if call.keywords[0] or len(given) < len(call.parts) or set(given) - {None, "k", "by"}:
            raise error(
                "A smooth has one variable: write s(x), s(x, k = 10) or s(x, by = f).", call
            )
        if size := given.get("k"):
            if size.kind != "constant" or size.value not in range(LEAST_K, MOST_K + 1):
                raise error(f"k must be a whole number from {LEAST_K} to {MOST_K}.", size)
            k = int(size.value)
        return cls(_variable(given[None]), k, _variable(given["by"]) if "by" in given else None)

    @property
    def name(self) -> str:
        return f"s({self.x})"

    @property
    def basis(self) -> Node:
        """The variable that holds its penalised columns."""
        k = Node("constant", float(self.k), self.x.at)
        return Node("call", "s", self.x.at, (self.x, k), (None, "k"))

    @property
    def linear(self) -> list[Node]:
        """The terms that it leaves unpenalised."""
        if self.by is None:
            return [self.x]
        return [self.by, Node("chain", (":",), self.x.at, (self.by, self.x))]


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.value == "s"


def _variable(node: Node) -> Node:
    return node if node.kind in ("name", "call") else Node("call", "I", node.at, (node,), (None,))
