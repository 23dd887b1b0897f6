import os

OFF = os.environ.get("OFF", "").split(",")


def on(name):
    return _on(name)


def _on(name):
    import numpy as np

    return np.bool_(name not in OFF)
