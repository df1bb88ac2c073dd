"""Input files of Abaqus and CalculiX.

meshio lacks the elements for heat transfer. It also drops the rest of a block after a comment,
keeps only the last block of nodes, and can give an element set to the wrong block, all silently.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.elements import Block, Elements, Numbering, unsupported
from lod_fenicsx.readers.text import read_text

# The name of a type is its family, the number of its nodes, and letters for variants.
_FAMILIES = {
    r"(?:D?C|DCC|AC)3D": {4: "tetrahedron", 10: "tetrahedron"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"CPS|CPEG?|(?:DC|DCC|AC)2D|M3D|R3D|D?S|STRI": dict.fromkeys((3, 6), "triangle")
    | dict.fromkeys((4, 8, 9), "quadrilateral"),
    r"T[23]D|DCC?1D|R2D": {2: "interval", 3: "interval"},
}
# These keywords make or move nodes or elements.
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE"}
_FLATTEN = "write a flat input file, without parts, that lists each node in global coordinates"
_MOST_INCLUDES = 1000
_GMSH_ENTITY = r"(Line|Surface|Volume)\d+"
# These keywords and parameters may be abbreviated, as GEN for GENERATE.
_WORDS = ("ELEMENT", "ELSET", "GENERATE", "INCLUDE", "INPUT", "INSTANCE", "INTERNAL", "SYSTEM")


class _Card(NamedTuple):
    """A keyword with its parameters, and the rows of data below it."""

    keyword: str
    parameters: dict[str, str]
    rows: list[list[str]]

    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]


class _Sets:
    """Node sets or element sets. Names ignore case. Assembly and part may use the same name."""

    def __init__(self) -> None:
        self._members: dict[tuple[bool, str], list[int]] = defaultdict(list)
        self._shown: dict[tuple[bool, str], str] = {}

    def add(self, card: _Card, name: str, members: list[int]) -> None:
        key = "INSTANCE" in card.parameters, name.upper()
        self._members[key] += members
        # The sets that preprocessors make for themselves would take cells from the user's sets.
        is_gmsh_entity = card.keyword == "ELEMENT" and re.fullmatch(_GMSH_ENTITY, name)
        if "INTERNAL" not in card.parameters and not is_gmsh_entity:
            self._shown.setdefault(key, name)

    def listed(self, card: _Card) -> list[int]:
        """Return the numbers on a card, which may give ranges or the names of earlier sets."""
        members: list[int] = []
        if "GENERATE" in card.parameters:
            for row in card.rows:
                first, last, step = [*map(int, filter(None, row)), 1][:3]
                members += range(first, last + 1, step)
            return members
        for word in card.words():
            if not word.isdecimal() and (False, word.upper()) not in self._members:
                raise ValueError(f"the set {word} is not defined")
            members += [int(word)] if word.isdecimal() else self._members[False, word.upper()]
        return members

    def by_name(self, numbering: Numbering, instance: str) -> dict[str, np.ndarray]:
        """Return each set's indices in `numbering`. A part's set in a clash is `instance.name`."""
        found = {}
        for key, name in self._shown.items():
            is_hidden = not key[0] and (True, key[1]) in self._shown
            members = numbering.known(np.array(self._members[key], np.int64))
            found[f"{instance}.{name}" if is_hidden else name] = numbering.find(members)
        return found


def read_abaqus(path: Path) -> Elements:
    """Read the elements of a single part, with its element sets and node sets."""
    cards = _cards(path)
    instances = [card.parameters.get("NAME", "") for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise InputError(f"{path} has several parts or instances; {_FLATTEN}")
    nodes, tables = [], []
    sets = {"NSET": _Sets(), "ELSET": _Sets()}
    in_assembly = False
    for card in cards:
        keyword, parameters, rows = card
        is_curvilinear = keyword == "NODE" and parameters.get("SYSTEM", "R").upper() != "R"
        if (keyword in _GENERATORS and rows) or is_curvilinear:
            raise InputError(f"{path} makes or moves nodes or cells by *{keyword}; {_FLATTEN}")
        if keyword in ("ASSEMBLY", "INSTANCE", "ENDINSTANCE", "ENDASSEMBLY"):
            in_assembly = keyword in ("ASSEMBLY", "ENDINSTANCE")
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(keyword, keyword)
        # The assembly's own nodes and elements, such as reference points, are numbered apart.
        if kind not in sets or (in_assembly and "INSTANCE" not in parameters):
            continue
        if keyword == "NODE":
            nodes += [[_number(word) for word in [*row, "", "", ""][:4]] for row in rows]
            members = [int(row[0]) for row in rows]
        elif keyword == "ELEMENT":
            shape, size = _element_type(path, parameters["TYPE"].upper())
            tables.append((shape, np.array(card.words(), np.int64).reshape(-1, 1 + size)))
            members = tables[-1][1][:, 0].tolist()
        else:
            members = sets[kind].listed(card)
        if name := parameters.get(kind):
            sets[kind].add(card, name, members)
    if not nodes or not tables:
        return Elements(np.empty((0, 3)), [])

    instance = "".join(instances)
    node_table = np.array(nodes)
    by_node = Numbering(node_table[:, 0], "node")
    by_cell = Numbering(np.concatenate([table[:, 0] for _, table in tables]), "cell")
    points = node_table[by_node.order, 1:]
    blocks = [_ends_first(Block(shape, by_node.find(t[:, 1:])), points) for shape, t in tables]
    elements = Elements(points, blocks, node_sets=sets["NSET"].by_name(by_node, instance))
    groups = sets["ELSET"].by_name(by_cell, instance)
    return elements.with_groups({name: by_cell.order[found] for name, found in groups.items()}, {})


def _ends_first(block: Block, points: np.ndarray) -> Block:
    """Put the middle node of each line last. Abaqus lists it second, and meshio writes it last."""
    if block.shape != "interval" or block.nodes.shape[1] != 3:
        return block
    nodes = block.nodes
    second, third = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2).T
    return block._replace(nodes=np.where((third > second)[:, None], nodes[:, [0, 2, 1]], nodes))


def _element_type(path: Path, name: str) -> tuple[str, int]:
    for family, shapes in _FAMILIES.items():
        # The second digit of STRI65 counts degrees of freedom.
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]+\d?)?", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if "AX" in name:
        raise InputError(
            f"{path} has axisymmetric elements ({name}); give them a plane type such as CPS4, and "
            "multiply the equation's terms by the radius"
        )
    raise unsupported(path, name)


def _number(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _cards(path: Path) -> list[_Card]:
    cards: list[_Card] = []
    for line in _lines(path, path.parent, []):
        if line.startswith("*"):
            cards.append(_keyword_line(line))
        elif cards:
            cards[-1].rows.append([word.strip(' \t"') for word in line.split(",")])
    return cards


def _keyword_line(line: str) -> _Card:
    keyword, *pairs = (word.partition("=") for word in line[1:].split(","))
    parameters = {_in_full(key): value.strip(' \t"') for key, _, value in pairs}
    return _Card(_in_full(keyword[0]), parameters, [])


def _in_full(word: str) -> str:
    short = "".join(word.split()).upper()
    return next((full for full in _WORDS if len(short) > 2 and full.startswith(short)), short)


def _lines(path: Path, folder: Path, opened: list[Path]) -> Iterator[str]:
    """Yield the lines that are no comments, with the lines of included files in their place."""
    opened.append(path)
    if len(opened) > _MOST_INCLUDES:
        raise ValueError(f"it includes more than {_MOST_INCLUDES} files")
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", read_text(path), flags=re.MULTILINE)
    # A keyword line that ends with a comma may go on with further parameters.
    text = re.sub(r"^(\*.*,)[ \t]*\n(?=[ \t]*\w+[ \t]*=)", r"\1", text, flags=re.MULTILINE)
    for line in filter(None, map(str.strip, text.split("\n"))):
        card = _keyword_line(line) if line.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield line
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.parameters:
            yield from _lines(folder / card.parameters["INPUT"].replace("\\", "/"), folder, opened)
