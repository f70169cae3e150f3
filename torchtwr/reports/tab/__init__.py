"""TensorBoard's "Error rates" tab: its data, the plugin that serves that, and its page."""

PLUGIN = "torchtwr"
FORMAT, VERSION = "torchtwr-error-rates", 1
