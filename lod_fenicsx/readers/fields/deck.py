"""Split an Eclipse deck into keywords and records, following INCLUDE."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.text import read_text

# A deck with more INCLUDE keywords than this is taken to include itself.
_MAX_INCLUDES = 1000
#: The sections after GRID and EDIT. They are only searched for changes of the chosen properties.
LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}
_LOCAL_GRIDS = {"CARFIN", "RADFIN", "RADFIN4", "REFINE"}

_QUOTED_OR_COMMENT = r"""'[^']*'|"[^"]*"|--.*"""
_WORD = re.compile(_QUOTED_OR_COMMENT + r"|/|(?:[^\s/,-]|-(?!-))+")
# In a file name, only a slash at the end closes the record.
_PATH_WORD = re.compile(_QUOTED_OR_COMMENT + r"|/(?!\w)|(?:[^\s/]|/(?=[\w.]))+")
_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
_NEVER_DATA = re.compile(
    r"DIMENS|SPECGRID|INCLUDE|IMPORT|TITLE|(END)?BOX|EQUALS|COPY(BOX)?|ADD|MULTIPLY|M(IN|AX)VALUE"
    r"|OPERATER?|(EQUAL|ADD|MULTI|COPY)REG|CARFIN|RADFIN4?|REFINE|ENDFIN|ENDINC"
)
_NUMERALS = "0123456789+-.*"
_OPERATIONS = ("EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE")
_SECTION = re.compile(
    r"\s*(RUNSPEC|GRID|EDIT|PROPS|REGIONS|SOLUTION|SUMMARY|SCHEDULE|END)(?!\w)", re.IGNORECASE
)
_SKIP = re.compile(r"\s*(SKIP(?:[13]00)?|ENDSKIP)(?=\s|--|$)", re.IGNORECASE)


class Deck:
    """A position in a deck.

    Attributes:
        ignored: The keywords that the case tells the reader to ignore.
        in_runspec: Whether the position is in the RUNSPEC section.
    """

    def __init__(self, path: Path, text: str, encoding: str | None, ignored: set[str]) -> None:
        self.ignored = ignored
        self.in_runspec = False
        # A deck is often passed on without the fluid tables that it includes. So in the later
        # sections, a missing file or an open SKIP block is no error.
        self._in_later_sections = False
        # "100" or "300". The simulator decides which of SKIP100 and SKIP300 starts a comment.
        self._simulator = "100"
        self._root = path
        self._encoding = encoding
        self._files = [(path, enumerate(text.split("\n"), 1))]
        self._includes = 0
        self._rest = ""
        self._aliases = dict[str, str]()
        self._place = (path, 1)

    @property
    def place(self) -> str:
        """The file and the line that was read last, for messages."""
        path, line = self._place
        return f"{path}, line {line}"

    def error(self, message: str) -> InputError:
        """Return an error at the line that was read last."""
        return InputError(f"{self.place}: {message}")

    def _line(self) -> str | None:
        """Return the next text outside SKIP blocks, which are comments wherever they stand."""
        opened = None
        while (line := self.any_line()) is not None:
            if not (mark := _SKIP.match(line)):
                if not opened:
                    return line
            elif mark[1].upper() == "ENDSKIP":
                opened = None
            elif mark[1][4:] in ("", self._simulator):
                opened = opened or self.place
        if opened and not self._in_later_sections:
            raise InputError(f"{opened}: SKIP is never closed; add ENDSKIP in the same file")
        return None

    def any_line(self) -> str | None:
        """Return the rest of the current line, or else the next line of the current file."""
        if self._rest.strip():
            line, self._rest = self._rest, ""
            return line
        path, lines = self._files[-1]
        for number, line in lines:
            self._place = (path, number)
            return line
        return None

    def keyword(self, skipping: bool, is_array: Callable[[str], bool]) -> str | None:
        """Return the next keyword of the global grid, or None at the end of the deck.

        Args:
            skipping: Whether to pass over the data of a keyword that was not read.
            is_array: The names that end the skipping even with numbers on their own line.
        """
        name = self._next_keyword(skipping, is_array)
        if name in _LOCAL_GRIDS:
            if name not in self.ignored and not self._in_later_sections:
                raise self.error(
                    f'a local grid is not read; to take the global one, give ignore = ["{name}"]'
                )
            while name and name not in {"ENDFIN", "EDIT", *LATER_SECTIONS}:
                name = self._next_keyword(skipping=True, is_array=lambda name: False)
        self._in_later_sections |= name in LATER_SECTIONS
        if name not in self.ignored and not self._in_later_sections:
            if name in ("RUNSPEC", "GRID", "EDIT", "ENDBOX"):
                self.in_runspec = name == "RUNSPEC"
            elif name == "COMPS" and self.in_runspec:
                self._simulator = "300"
        return name

    def _next_keyword(self, skipping: bool, is_array: Callable[[str], bool]) -> str | None:
        while self._files:
            line = self._line()
            if line is None:
                self._files.pop()
                continue
            words = [word for word in _WORD.findall(line) if not word.startswith("--")]
            if not words or words == ["/"]:
                continue
            # Text after a section keyword is a comment, unless the line is a whole record.
            record = words[-1] == "/" and (skipping or _KEYWORD.fullmatch(words[1]))
            if (section := _SECTION.match(line)) and not record:
                return section[1].upper()
            name = words[0].upper()
            alone = len(words) == 1 or bool(_NEVER_DATA.fullmatch(name))
            alone = alone or (is_array(name) and words[1][0] in _NUMERALS)
            if _KEYWORD.fullmatch(name) and (alone or not skipping):
                self._rest = "" if _is_comment(name, words[1:]) else line.lstrip()[len(words[0]) :]
                if name == "INCLUDE":
                    self._include()
                elif name == "PATHS":
                    while len(record_of_alias := list(self.words(name, _PATH_WORD))) == 2:
                        self._aliases[record_of_alias[0]] = record_of_alias[1]
                elif name == "ENDINC":
                    self._files.pop()
                    self._rest = ""
                else:
                    return name
            elif not skipping:
                raise self.error(
                    f"expected a keyword, but found {words[0][:40]!r}; start comments with --"
                )
        return None

    def words(self, keyword: str, pattern: re.Pattern[str] = _WORD) -> Iterator[str]:
        """Yield the words up to the next slash. The rest of the slash's line is a comment."""
        while (line := self._line()) is not None:
            if "," in line and pattern is _WORD:
                self._refuse_decimal_commas(line)
            for word in pattern.findall(line):
                if word == "/":
                    return
                if not word.startswith("--"):
                    yield word.strip("'\"").strip()
        raise self.error(f"the file ends inside {keyword}; close its data with a / on a new line")

    def skip_record(self, keyword: str) -> None:
        """Pass over a record of any length."""
        for _ in self.words(keyword):
            pass

    def record(self, keyword: str) -> list[str | None]:
        """Read a short record, with repeats written out and `None` for a default."""
        items: list[str | None] = []
        for word in self.words(keyword):
            repeat = re.fullmatch(r"(\d{0,2})\*(.*)", word)
            items += [repeat[2] or None] * int(repeat[1] or 1) if repeat else [word]
        return items

    def _refuse_decimal_commas(self, line: str) -> None:
        """Refuse "1,5". Simulators take the comma for a blank, which may not be meant."""
        data = re.sub(_QUOTED_OR_COMMENT, " ", line).partition("/")[0]
        if pair := re.search(r"(?<![\d,.])\d+,\d+(?![\d,.])", data):
            raise self.error(
                f"{pair[0]!r} may be one number or two; write a decimal point, or put a blank "
                "after the comma"
            )

    def _include(self) -> None:
        words = list(self.words("INCLUDE", _PATH_WORD))
        if len(words) != 1:
            raise self.error("INCLUDE takes one file name in quotes, and then a /")
        name = re.sub(r"\$([\w-]+)", lambda m: self._aliases.get(m[1], m[0]), words[0])
        name = name.replace("\\", "/")
        candidates = [file.parent / name for file in (self._root, self._files[-1][0])]
        path = next(filter(os.path.exists, candidates), None)
        if path is None and self._in_later_sections:
            return
        if path is None:
            raise self.error(f"INCLUDE names {candidates[0]}, which does not exist; correct it")
        self._includes += 1
        if self._includes > _MAX_INCLUDES or any(path.samefile(file) for file, _ in self._files):
            raise self.error(
                f"{name} includes itself, or the deck has over {_MAX_INCLUDES} INCLUDE keywords; "
                "remove this one"
            )
        self._files.append((path, enumerate(read_text(path, self._encoding).split("\n"), 1)))


def _is_comment(keyword: str, words: list[str]) -> bool:
    """Whether the words after a keyword cannot be data. Simulators ignore them in any case."""
    if not words or keyword in ("INCLUDE", "TITLE") or "/" in words:
        return False
    if keyword in _OPERATIONS and len(words) > 1 and words[1][0] in _NUMERALS:
        return not all(re.fullmatch(r"[\d.*eEdD+-]+", word) for word in words[1:])
    is_keyword = words[0].isupper() and len(words) == 1
    return words[0][0] not in _NUMERALS + "'\"" and not is_keyword
