"""The paper's sketches, for the attacks to play against."""

from resettable_sql._attacks.targets import Target


class ReferenceTarget(Target):
    """One of the paper's sketches, which take a key at a time."""

    def __init__(self, sketch):
        self._sketch = sketch

    def add(self, keys, weight):
        for key in keys:
            self._sketch.add(key, weight)

    def reset(self, keys):
        for key in keys:
            self._sketch.reset(key)

    def estimate(self):
        return self._sketch.estimate()
