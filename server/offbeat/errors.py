"""The errors that Offbeat raises on purpose. The core and the client share them."""

from offbeat_proto.errors import *  # noqa: F403
