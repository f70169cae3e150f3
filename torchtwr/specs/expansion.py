"""`[sweep.over]`: each curve of a document becomes one curve for each combination of values."""

from torchtwr._util.errors import InputError, nearest
from torchtwr.specs.channels import CHANNELS
from torchtwr.specs.documents import Document, flattened, nested, overlaid
from torchtwr.specs.experiment import LINK_TABLES
from torchtwr.specs.grids import combinations
from torchtwr.specs.link_tables import LDPCTable, ModulationTable
from torchtwr.specs.receivers import ReceiverSettings

_SWEPT = (*ReceiverSettings.model_fields, *LINK_TABLES, "users")


def take_over(document: Document) -> Document:
    """Removes `[sweep.over]`, and gives its values by dotted key."""
    sweep = document.get("sweep")
    if not isinstance(sweep, dict) or "over" not in sweep:
        return {}
    document["sweep"] = {key: value for key, value in sweep.items() if key != "over"}
    if not isinstance(sweep["over"], dict):
        raise InputError('sweep.over must be a table, like { "channel.phase_deg" = [0, 45] }.')
    over = flattened(sweep["over"])
    for key in over:
        if (first := key.partition(".")[0]) not in _SWEPT or (first != key and first not in LINK_TABLES):
            hint = nearest(key, dict.fromkeys([*_SWEPT, *_link_keys()]))
            raise InputError(f"over {key}: that is no key of the link or the receiver. {hint}")
    return over


def _link_keys() -> list[str]:
    keys = [f"channel.{key}" for table in CHANNELS.values() for key in table.model_fields]
    keys += [f"modulation.{key}" for key in ModulationTable.model_fields]
    return keys + [f"code.{key}" for key in LDPCTable.model_fields]


def expanded(curves: Document, over: Document) -> Document:
    """The new curves name their origin and keys, so a resolved experiment needs no `[sweep.over]`."""
    result: Document = {}
    for combination in combinations(over):
        changes = nested(combination.values)
        for name, curve in curves.items():
            earlier = curve.get("swept_keys", []) if isinstance(curve, dict) else None
            if not isinstance(earlier, list):
                return curves  # the schema names the mistake
            if again := [key for key in over if key in earlier]:
                raise InputError(
                    f"curve {name!r} is one value of {again[0]} already. Sweep the original file."
                )
            if (new := combination.name(name)) in result:
                raise InputError(f"over gives two curves the name {new!r}. Rename {name!r}.")
            result[new] = {"family": name} | overlaid(curve, changes) | {"swept_keys": [*earlier, *over]}
    return result
