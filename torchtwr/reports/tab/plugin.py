"""The plugin. Every TensorBoard in the environment imports it, so it imports nothing slow."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import resources
from typing import Any

from tensorboard import plugin_util
from tensorboard.backend.http_util import Respond
from tensorboard.data.provider import TensorDatum
from tensorboard.plugins.base_plugin import FrontendMetadata, TBContext, TBPlugin
from werkzeug import Request, Response

from torchtwr._util.palette import COLOURS
from torchtwr.reports.styles import styles
from torchtwr.reports.tab import FORMAT, PLUGIN, VERSION

_FILES = {
    "/page.js": (__package__, "page.js", "text/javascript"),
    "/figure.js": (__package__, "figure.js", "text/javascript"),
    "/page.css": (__package__, "page.css", "text/css"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}
_PLOTLY_CACHE_SECONDS = 24 * 3600


class ErrorRatesPlugin(TBPlugin):
    plugin_name = PLUGIN

    def __init__(self, context: TBContext) -> None:
        self._provider = context.data_provider

    def is_active(self) -> bool:
        """TensorBoard shows the tab all the same once a run has data under the plugin's name."""
        return False

    def frontend_metadata(self) -> FrontendMetadata:
        return FrontendMetadata(es_module_path="/page.js", tab_name="Error rates", disable_reload=True)

    def get_plugin_apps(self) -> dict[str, Callable[..., Any]]:
        routes = {route: partial(_file, *source) for route, source in _FILES.items()} | {"/runs": self._runs}
        return {route: Request.application(serve) for route, serve in routes.items()}

    def _runs(self, request: Request) -> Response:
        """The newest document of each run and tag. No content if the page has those of this stamp already."""
        found = self._provider.read_tensors(
            plugin_util.context(request.environ),
            experiment_id=plugin_util.experiment_id(request.environ),
            plugin_name=PLUGIN,
            downsample=1,  # always keeps the last
        )
        newest = {run: _newest(found[run]) for run in sorted(found)}
        stamp = hashlib.sha256(repr(newest).encode()).hexdigest()
        if request.args.get("stamp") == stamp:
            return Respond(request, b"", "application/json", code=204)
        runs = [_run(name, texts) for name, texts in newest.items()]
        content = json.dumps({"stamp": stamp, "colours": COLOURS, "runs": runs})
        return Respond(request, content, "application/json")


def _file(package: str, name: str, content_type: str, request: Request) -> Response:
    content = (resources.files(package) / name).read_bytes()
    seconds = _PLOTLY_CACHE_SECONDS if package == "plotly" else 0
    # Compressing Plotly would take longer than sending it.
    return Respond(request, content, content_type, expires=seconds, content_encoding="identity")


def _newest(by_tag: Mapping[str, Sequence[TensorDatum]]) -> list[Any]:
    return [by_tag[tag][-1].numpy.tolist() for tag in sorted(by_tag) if by_tag[tag]]


def _run(name: str, texts: Sequence[Any]) -> dict[str, Any]:
    """A run that cannot be read says why, and the others are still shown."""
    try:
        documents = [json.loads(text, parse_constant=lambda _: None) for text in texts]
        if any(each["format"] != FORMAT for each in documents):
            raise ValueError
        if all(each["version"] <= VERSION for each in documents):
            return {"name": name} | _styled(documents)
        problem = "A newer torchtwr wrote this run. Upgrade torchtwr to see it."
    except (ValueError, TypeError, KeyError):
        problem = "This run's error rates are damaged. Run it again to write them afresh."
    return {"name": name, "documents": [], "problem": problem}


def _styled(documents: list[dict[str, Any]]) -> dict[str, Any]:
    """The documents by step with the baselines' last, and the style that each series has in the plots."""
    documents.sort(key=lambda each: math.inf if each["step"] is None else each["step"])
    labels = {series["name"]: series["label"] for each in documents for series in each["series"]}
    found = zip(labels, styles(list(labels.values())), strict=True)
    return {"documents": documents, "styles": {name: style._asdict() for name, style in found}}
