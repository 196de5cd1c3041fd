"""What each view says, as plain values. Nothing here knows NiceGUI or asks the server."""
