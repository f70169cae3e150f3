"""Standard codes by name."""

from collections.abc import Callable

from torchtwr._util.errors import InputError, naming, require_choice, require_count
from torchtwr._util.progress import slow_step
from torchtwr.codes.bch import bch_code
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.nr_ldpc import nr_code
from torchtwr.codes.standard_turbo import ccsds_code, lte_code
from torchtwr.codes.turbo import TurboCode
from torchtwr.specs.fields import plain
from torchtwr.specs.link_tables import STANDARD_OF_KEY

STANDARDS: dict[str, Callable[..., LDPCCode | TurboCode]] = {
    "5g-nr": nr_code,
    "lte-turbo": lte_code,
    "ccsds-turbo": ccsds_code,
    "bch": bch_code,
}


def standard_code(
    name: str,
    n: int | None = None,
    k: int | None = None,
    *,
    base_graph: int | None = None,
    bit_order: str | None = None,
) -> LDPCCode | TurboCode:
    """The code of a standard that sends n bits for k message bits.

    "5g-nr" and "bch" give an LDPCCode, and need both sizes. "lte-turbo" and "ccsds-turbo" give a TurboCode,
    and need one: k alone means rate 1/3. The 5G and LTE tables need the extra torchtwr[standards].

    Args:
        base_graph: 1 or 2, for "5g-nr". By default as TS 38.212 chooses it, for the rate k / n and the
            payload that is left of k without its CRC.
        bit_order: for "bch". By default "lowest-first": bit i of a word is the coefficient of x^i.
            "highest-first" is the order of most standards: the message from its highest power down, then
            the remainder by g(x).

    >>> from torchtwr import standard_code
    >>> standard_code("bch", n=63, k=45)
    LDPCCode(n=63, k=45, checks=18)
    >>> standard_code("ccsds-turbo", k=1784).n
    5364
    """
    require_choice("The standard", name, list(STANDARDS))
    given = {"base_graph": plain(base_graph), "bit_order": bit_order}
    options = {key: value for key, value in given.items() if value is not None}
    for key in options:
        if STANDARD_OF_KEY[key] != name:
            raise InputError(f'{key} is for the standard "{STANDARD_OF_KEY[key]}", not "{name}".')
    with naming(name), slow_step("Constructing the code"):
        return STANDARDS[name](_size("n", n), _size("k", k), **options)


def _size(name: str, value: object) -> int | None:
    return None if value is None else require_count(name, plain(value))
