"""From bytes to bytes: what every call goes through, and the RPCs themselves."""
