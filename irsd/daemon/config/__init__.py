"""The config file. Loading it checks everything, and opens no port and no socket."""

from irsd.daemon.config.loading import load_config, load_sockets
from irsd.daemon.config.panels import PanelConfig
from irsd.daemon.config.whole import Config

__all__ = ["Config", "PanelConfig", "load_config", "load_sockets"]
