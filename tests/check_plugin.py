"""Run by itself: the installed entry point loads without torch, and serves every file of the tab."""

import sys

from tensorboard.default import get_dynamic_plugins
from tensorboard.plugins.base_plugin import TBContext
from werkzeug.test import Client

found = [each for each in get_dynamic_plugins() if getattr(each, "plugin_name", None) == "torchtwr"]
assert found, "TensorBoard does not find the plugin. Install torchtwr again."
routes = found[0](TBContext()).get_plugin_apps()
for route in ("/page.js", "/figure.js", "/page.css", "/plotly.js"):
    assert len(Client(routes[route]).get().data) > 500, route
assert not {"torch", "matplotlib", "scipy", "pydantic"} & set(sys.modules)
