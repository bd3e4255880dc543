"""The config file. Loading it checks everything, and opens no port and no socket."""

from irsd.config.loading import load_config, load_sockets
from irsd.config.panels import PanelConfig
from irsd.config.whole import Config

__all__ = ["Config", "PanelConfig", "load_config", "load_sockets"]
