"""The first home of `irsd.config`, kept for programs that import it from here."""

from irsd.config import Config, PanelConfig, load_config, load_sockets

__all__ = ["Config", "PanelConfig", "load_config", "load_sockets"]
