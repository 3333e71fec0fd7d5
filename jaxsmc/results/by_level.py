"""Results whose indexed names give whole arrays."""

from collections.abc import Mapping

import numpy as np


class ByLevel(dict[str, np.ndarray]):
    """Arrays by name. An indexed name gives its members' arrays, with a last axis for each index."""

    def __init__(self, arrays: Mapping[str, np.ndarray], members: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.members = {name: own for name, own in members.items() if all(member in arrays for member in own.flat)}

    def __missing__(self, name: str) -> np.ndarray:
        stacked = np.stack([self[member] for member in self.members[name].flat], axis=-1)
        return stacked.reshape(*stacked.shape[:-1], *self.members[name].shape)

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.members
