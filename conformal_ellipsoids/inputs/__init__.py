"""Users' frames to arrays with labels, and back. Nothing here knows of ellipsoids."""
