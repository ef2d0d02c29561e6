"""Collecting a sweep's results: from this process's workers, from other processes, and from an earlier run."""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np

from jaxpomdp.analysis.sweep_tasks import Members, Results, Task, parameters_of
from jaxpomdp.formats.saved import journal, stored_members
from jaxpomdp.numerics.arrays import working_dtype


class Collection:
    """The results so far. With a folder, each member is filed there as it is added.

    A file is named after the member's parameters and the text of the whole program that is run on them. So it is found
    again only if `build`, all that it refers to, the options, the precision and the solver are unchanged.
    """

    def __init__(self, task: Task, members: Members, folder: Path | None) -> None:
        traced = jax.jit(task.run).trace({name: jax.ShapeDtypeStruct((), working_dtype()) for name in members})
        leaves, self._structure = jax.tree.flatten(traced.out_info)
        self.shapes = [leaf.shape for leaf in leaves]
        self._task, self._members, self._folder = task, members, folder
        self._program = "" if folder is None else hashlib.sha256(traced.lower().as_text().encode()).hexdigest()
        self._arrays: dict[int, list[np.ndarray]] = {}  # By member.
        self._reused: set[int] = set()

    @property
    def reused(self) -> int:
        """How many members came from an earlier run."""
        return len(self._reused)

    def set_aside(self) -> int:
        """How many entries in the folder belong to no member."""
        if self._folder is None:
            return 0
        return len(stored_members.all_paths(self._folder) - set(map(self._path, self._arrays)))

    def _path(self, member: int) -> Path:
        assert self._folder is not None
        return stored_members.member_path(self._folder, self._program, parameters_of(self._members, member))

    def reuse(self, member: int) -> bool:
        """Take a member's results from the folder, if they are there. Any thread may call this."""
        if self._folder is None or (arrays := stored_members.read_member(self._path(member), self.shapes)) is None:
            return False
        self._arrays[member] = arrays
        self._reused.add(member)
        return True

    def add(self, member: int, results: Results) -> None:
        """Keep the results of a member that was just run."""
        arrays = self._arrays[member] = [np.asarray(leaf) for leaf in jax.tree.leaves(results)]
        if self._folder is not None and not self._task.is_invalid(results):
            stored_members.write_member(self._path(member), parameters_of(self._members, member), arrays)

    def as_message(self) -> bytes:
        """All that is here, for another process."""
        stacks = [journal.encoded(np.stack(arrays)) for arrays in zip(*self._arrays.values(), strict=True)]
        return json.dumps({"members": list(self._arrays), "reused": list(self._reused), "stacks": stacks}).encode()

    def add_message(self, message: bytes) -> None:
        """Keep what another process has collected."""
        content = json.loads(message)
        if members := content["members"]:
            pairs = zip(content["stacks"], self.shapes, strict=True)
            stacks = [journal.decoded(stack, (len(members), *shape)) for stack, shape in pairs]
            self._arrays |= {member: [stack[row] for stack in stacks] for row, member in enumerate(members)}
            self._reused.update(content["reused"])

    def results_of(self, member: int) -> Results:
        """One member's."""
        return jax.tree.unflatten(self._structure, self._arrays[member])

    def stacked(self) -> Results:
        """Every member's, along a first axis in the grid's order."""
        by_member = (self._arrays[member] for member in range(len(self._arrays)))
        return jax.tree.unflatten(self._structure, [np.stack(arrays) for arrays in zip(*by_member, strict=True)])
