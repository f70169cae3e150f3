"""Turns pydantic's findings into a line that names the key and the fix."""

from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from torchtwr._util.errors import nearest


def choices_in(annotation: Any) -> list[str]:
    """The strings that a Literal, or a union with one, allows."""
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in get_args(annotation) for choice in choices_in(part)]


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    # A misspelt key also leaves the right one missing; the misspelling is the cause.
    first = min(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    keys, tables = _follow(model, first["loc"])
    path, kind = ".".join(keys), first["type"]
    if kind == "extra_forbidden":
        return f"unknown key {path}. {nearest(keys[-1], tables[0].model_fields)}"
    if kind == "missing" and isinstance(first["loc"][-1], str):
        return f"{path} is missing."
    if kind == "union_tag_invalid":
        tag, known = first["ctx"]["tag"], first["ctx"]["expected_tags"]
        return f"{path}.type is {tag!r}, which is none of {known}."
    if kind == "value_error":
        return f"{path}{': ' * bool(path)}{first['ctx']['error']}."
    # Each branch of a union reports for itself.
    wishes = [
        finding["msg"].removeprefix("Input ").replace(" after validation", "")
        for finding in error.errors()
        if _follow(model, finding["loc"])[0] == keys
    ]
    wish = "; or ".join(dict.fromkeys(wishes)).replace("dictionary", "table").replace("tuple", "list")
    return f"{path} has {first['input']!r:.80}, but {wish[0].lower()}{wish[1:]}."


def _tables_in(annotation: Any) -> list[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in get_args(annotation) for table in _tables_in(part)]


def _follow(
    model: type[BaseModel], location: tuple[int | str, ...]
) -> tuple[list[str], list[type[BaseModel]]]:
    """The keys in a location, without pydantic's names for branches, and the table that they end in."""
    keys: list[str] = []
    tables, is_named = [model], False
    for step in map(str, location):
        if not tables:
            break
        if len(tables) > 1:
            tables = [table for table in tables if step in choices_in(table.model_fields["type"].annotation)]
            continue
        keys.append(step)
        if is_named:
            is_named = False
        elif field := tables[0].model_fields.get(step):
            tables, is_named = _tables_in(field.annotation), get_origin(field.annotation) is dict
    return keys, tables
