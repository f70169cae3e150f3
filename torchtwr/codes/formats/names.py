"""What the names of a file and its variables, and its headings, say a matrix is: H, or the generator G."""

import math
import re
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.generators import has_generator_form
from torchtwr.codes.formats.lines import Lines, is_title
from torchtwr.codes.formats.matrices import StoredCode

_G_ENDINGS = {".gmat", ".gen", ".g", ".genmat", ".generator"}
_G_WORD = re.compile(r"g(en(erator)?)?(mat(rix)?|mtx|sys|std)?")
_G_HINT = re.compile(r"^g(en)?(m|mx|t)$|^(sys|std)g$|generat(or|ing|ri[xcz])|genmat|gmat(rix)?$")
_H_WORD = re.compile(r"h(mat(rix)?|mtx|sys|std)?|pcm|pchk|parmat|(parity)?checks?(mat(rix)?)?")
_NAME_LINE = re.compile(r'(?:name: )?([A-Za-z_]\w*)\s*[=:]?[\s",;]*')
_G_HEADING = re.compile(
    r"(?i:(?<![a-z])gen(erator|erating)?[ ._-]*matri[xz])|(?i:matrix) G\b|^G\s*[=:(\d]|\bG[ -](?i:matrix)"
)
_H_HEADING = re.compile(r"(?i:(?<!\d )parity[ _-]*check(?!\W*code)|check[ _-]*matrix|\bPCM\b)|\bH\b(?!\.)")
_ANY_G = re.compile(r"(?i:generator(?![ _-]*poly))|(?<![\w.])G(?![\w.])")
# As in "derived from the generator matrix", which speaks of another matrix than the file's.
_ASIDE = re.compile(r"(?i)\b(from|(?<!form )of|for|not|no|to|by|with|without|see|via|using|dual)\b")


class Headings(NamedTuple):
    above: list[str]  # titles and comments before the numbers
    below: list[str]
    is_h_format: bool = False  # whether the format is one for parity checks alone


def _words(name: str) -> list[str]:
    """Split at signs, digits and capitals. The G of 5G or 802.11g is no word."""
    name = re.sub(r"(?<!\d)([3-6]|10|11|25|50|100)[Gg](?![A-Za-z])", "", name)
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def _role_of_variable(name: str) -> str:
    words = _words(name)
    if _names_h(name):
        return "" if _hints(name) else "H"
    return "G" if words and (_G_WORD.fullmatch(words[0]) or "generator" in words) else ""


def _hints(name: str) -> bool:
    return any(_G_WORD.fullmatch(word) or _G_HINT.search(word) for word in _words(name))


def _names_h(name: str) -> bool:
    return any(map(_H_WORD.fullmatch, _words(name)))


def role_of_heading(text: str) -> str:
    text = text.strip('#%*=-",; \t')
    if (name := _NAME_LINE.fullmatch(text)) and (role := _role_of_variable(name[1])):
        return role
    found = [
        (role, each) for role, form in (("G", _G_HEADING), ("H", _H_HEADING)) if (each := form.search(text))
    ]
    roles = [role for role, each in found if not _ASIDE.search(text, 0, each.start())]
    return roles[0] if len(roles) == 1 and not re.search(r"(?i)\b(is|are) in\b|\bsee\b", text) else ""


def headings_of(lines: Lines) -> Headings:
    first = lines.ahead[0][0] if lines.ahead else 0
    remarks = sorted(lines.titles + lines.comments)
    return Headings(
        [text for at, text in remarks if at <= first], [text for at, text in remarks if at > first]
    )


def variable_above(headings: Headings) -> str:
    """The name in a line such as "G =", as MATLAB shows a matrix and Octave saves it."""
    found = (
        _NAME_LINE.fullmatch(text) for text in headings.above if "=" in text or text.startswith("name: ")
    )
    return next((name[1] for name in found if name), "")


def keep_section(lines: Lines, wanted: str) -> None:
    """Where G and H follow each other, each under its heading, leaves only the wanted one."""
    if not lines.ahead:
        return
    inner = [(at, text) for at, text in lines.ahead if text[0].isalpha() and is_title(text)]
    marks = [
        (at, role)
        for at, text in sorted(lines.titles + lines.comments + inner)
        if (role := role_of_heading(text))
    ]
    first, last = lines.ahead[0][0], lines.ahead[-1][0]
    sections = [(0, role) for at, role in marks if at < first][-1:]
    for at, role in marks:
        if sections and first < at < last and role != sections[-1][1]:
            sections.append((at, role))
    if len(sections) < 2:
        return
    index, titles = int(sections[0][1] != wanted), set(inner)
    start, stop = ([at for at, _ in sections] + [math.inf])[index : index + 2]

    def kept(entries: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
        return [entry for entry in entries if start <= entry[0] < stop]

    lines.titles = kept(lines.titles)
    lines.comments = kept(lines.comments)
    lines.ahead = deque(kept(lines.ahead))
    while lines.ahead and lines.ahead[0] in titles:
        lines.titles.append(lines.ahead.popleft())


def why_generator(source: str, stored: StoredCode, headings: Headings, format: str | None) -> str | None:
    """The reason to read the matrix as G. Warns where names or the matrix only hint at that, or disagree."""
    variable = stored.variable
    if format in ("generator", "parity-check"):
        return 'format is "generator"' if format == "generator" else None
    name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", PurePath(source).name)
    ending = PurePath(re.sub(r"(?i)(?<=\.gmat)\.txt$", "", name)).suffix.lower()
    ending = ending if ending in _G_ENDINGS else ""
    role, said = _role_of_variable(variable), set(map(role_of_heading, headings.above)) - {""}
    if role == "G":
        return f"the variable is named {variable}"
    if not role and said == {"G"}:
        return "its heading says so"
    if not role and ending and said != {"H"} and not headings.is_h_format:
        return f"its name ends in {ending}"
    hint = None
    if ending or (_hints(name) and not role and "H" not in said):
        hint = "the file's name"
    elif not role and (_hints(variable) or re.fullmatch(r"G[A-Za-z]?", variable)):
        hint = f"the name {variable}"
    elif "G" in said or (not role and not said and any(map(_ANY_G.search, headings.above))):
        hint = "its heading"
    elif not role and "G" in map(role_of_heading, headings.below):
        hint = "a comment"
    elif not role and not said and not _names_h(name) and has_generator_form(stored):
        hint = "its form [I P], with a dense P and at least half as many rows as columns,"
    if hint:
        warnings.warn(
            f"{source}: read as a parity-check matrix, but {hint} hints at a generator matrix. "
            'Say which with format = "generator" or "parity-check" (--format).',
            stacklevel=2,
        )
    return None


def choose(
    shapes: Mapping[str, Sequence[int] | None], source: str, wanted: str, has_sizes: bool = True
) -> str:
    """The variable to read: the wanted one of H and G, the only matrix, or else the other of the two.

    A shape of None marks a variable that is no array of numbers.
    """
    flat = {name: shape for name, shape in shapes.items() if shape is not None and len(shape) == 2}
    matrices = [name for name, shape in flat.items() if min(shape) > 1]
    # An H that is no matrix is chosen to be refused, lest G stand in for it.
    has_only_g = all(_role_of_variable(name) == "G" for name in matrices)
    if wanted in flat or (wanted in shapes and has_only_g):
        return wanted
    if wanted.lower() in matrices:
        return wanted.lower()
    named = [name for name in matrices if _role_of_variable(name) == wanted]
    other = [name for name in matrices or flat if name in ("G", "H")]
    if len(found := named or other or matrices) == 1:
        return found[0]
    cause = "there are several matrices" if matrices else "there is no matrix of numbers at the top level"
    listing = ", ".join(
        f"{name!r:.40}" + (f" ({' x '.join(map(str, shape))})" if shape and has_sizes else "")
        for name, shape in shapes.items()
        if name in matrices or not matrices
    )
    raise InputError(f"{source}: {cause}: {listing or 'it is empty'}. Save the parity-check matrix as H.")
