"""A run's hold on its store: whether it may carry on from what is there, and saving in the background.

Checkpoints belong to a numbered generation. `overwrite` begins a new one, and the old results stay in view until it is
complete.
"""

import errno
import hashlib
import json
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import xarray as xr

from relia_dask.errors import RunError, StudyError, listing
from relia_dask.results import store
from relia_dask.results.folder import Folder
from relia_dask.results.layout import Group
from relia_dask.results.provenance import now
from relia_dask.runtime.journaled import JOURNALS, Journaled
from relia_dask.runtime.lease import Lease
from relia_dask.runtime.manifest import changes, manifest_of, point_keys
from relia_dask.study.plan import Plan

_FLUSH_SECONDS = 1.0
_SHARE_FOR_VIEWS = 0.03


def tree_of(groups: Mapping[str, Group], attributes: Mapping[str, Any]) -> xr.DataTree:
    complete = all(group.done.all() for group in groups.values())
    root = xr.Dataset(attrs={**attributes, "updated": now(), "complete": int(complete)})
    return xr.DataTree.from_dict(
        {"/": root, **{p: d for group in groups.values() for p, d in group.datasets().items()}}
    )


class Storing:
    def __init__(self, folder: Folder, plan: Plan, attributes: dict[str, Any], overwrite: bool) -> None:
        self._folder, self._plan, self._overwrite = folder, plan, overwrite
        self._manifest = manifest_of(plan)
        described = [self._manifest, *(attributes[key] for key in ("study", "study_text", "overrides"))]
        self._attributes = attributes | {"fingerprint": hashlib.sha256(json.dumps(described).encode()).hexdigest()[:24]}
        self._failure: BaseException | None = None
        self._view: Future[None] | None = None
        self._viewed, self._view_due = 0, 0.0

    @contextmanager
    def _explained(self, before_work: bool) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason, full = error.strerror or str(error), error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            if before_work and not full:
                reason = f"cannot be written: {reason}. Check the path and the permissions, or choose another store"
                raise StudyError(reason, file=self._folder.name) from None
            remedy = "Free some space" if full else "Mend that"
            raise RunError(
                f"cannot write to {self._folder.name}: {reason}. {remedy}, and run again to resume"
            ) from None

    def finished(self) -> xr.DataTree | None:
        """The stored results, if they are the whole answer to this very study."""
        with self._explained(before_work=True):
            root = store.check_ours(self._folder)
            same = root.get("complete") and root.get("fingerprint") == self._attributes["fingerprint"]
            if self._overwrite or not same or store.Writer.interrupted(self._folder):
                return None
        with suppress(store.DamagedStore):
            tree = store.read(self._folder)
            if not self._plan.models or not any((node["status"] == "failed").any() for node in tree.children.values()):
                return tree
        return None

    def _generations(self) -> dict[int, dict[str, Any]]:
        numbers = [int(name) for name in self._folder.names(store.PRIVATE) if name.isdecimal()]
        found = {}
        for number in sorted(numbers):
            with suppress(ValueError):
                found[number] = json.loads(self._folder.get(f"{store.PRIVATE}/{number}/manifest") or b"")
        self._next = max(numbers, default=0) + 1
        return found

    def _choose(self, root: Mapping[str, Any]) -> int | None:
        """The generation to carry on, if any."""
        generations = self._generations()
        shown = next((n for n, m in generations.items() if m["created"] == root.get("created")), None)
        if not root:
            shown = min(generations, default=None)
        if self._overwrite:
            unfinished = [n for n in generations if n != shown and n > (shown or 0)]
            unfinished += [shown] if shown and not root.get("complete") else []
            equal = (n for n in unfinished if not changes(generations[n], self._manifest, self._plan))
            chosen = next(equal, None)
        elif shown:
            chosen = shown
            if changed := changes(generations[shown], self._manifest, self._plan):
                self._refuse(f"holds the results of a different study: {listing(changed, 5, '; ')}")
        else:
            chosen = None
            if root and root.get("fingerprint") != self._attributes["fingerprint"]:
                self._refuse("holds the results of a different study, without the checkpoints to carry on from")
        self._in_view = not root or (chosen is not None and chosen == shown) or not self._overwrite
        if chosen:
            self._attributes["created"] = generations[chosen]["created"]
        else:
            self._drop(number for number in range(self._next) if number in generations and number != shown)
        return chosen

    def _refuse(self, reason: str) -> None:
        remedy = "Choose another store, or replace this one with --overwrite (in Python, overwrite=True)"
        raise StudyError(f"{reason}. {remedy}", file=self._folder.name)

    def _drop(self, generations: Any) -> None:
        for path in [f"{store.PRIVATE}/{number}" for number in generations]:
            logs = [
                f"{path}/{journal}/{name}" for journal in JOURNALS for name in self._folder.names(f"{path}/{journal}")
            ]
            self._folder.remove([f"{path}/manifest", *logs])

    @contextmanager
    def open(self, groups: Mapping[str, Group], say: Callable[[str], None]) -> Iterator[Journaled]:
        """Fills the groups with what is saved. Leaving, for any reason, saves what is new, and sets `tree`."""
        self._groups = groups
        with ExitStack() as stack:
            with self._explained(before_work=True):
                self._lease = Lease(self._folder, say)
                stack.callback(self._lease.release)
                stack.enter_context(self._every(self._lease.renew))
                self._writer = store.Writer(self._folder)
                self._generation = self._choose(store.check_ours(self._folder)) or self._next
                path, manifest = (
                    f"{store.PRIVATE}/{self._generation}",
                    {**self._manifest, "created": self._attributes["created"]},
                )
                self._folder.write({f"{path}/manifest": json.dumps(manifest).encode()})
                self._journals = Journaled(self._folder, path, self._plan, point_keys(self._manifest), self._tick)
                self._journals.restore(groups)
                if self._in_view and not all(group.done.all() for group in groups.values()):
                    self._publish(tree_of(groups, self._attributes))
            try:
                with self._every(self._journals.flush), ThreadPoolExecutor(1, "relia-view") as self._viewer:
                    yield self._journals
            except BaseException:
                with suppress(OSError, RunError):
                    self._finish()
                raise
            with self._explained(before_work=False):
                self._finish()

    def _finish(self) -> None:
        with suppress(OSError):  # On a full disk the renewal may fail, and a smaller write still succeed.
            self._lease.renew()
        self._journals.flush(last=True)
        self.tree = tree_of(self._groups, self._attributes)
        if self.tree.attrs["complete"] or (self._in_view and self._journals.new_results > self._viewed):
            self._publish(self.tree)
        if self.tree.attrs["complete"] and self._overwrite:
            self._drop(number for number in self._generations() if number != self._generation)

    def _publish(self, tree: xr.DataTree) -> None:
        began = time.monotonic()
        self._writer.publish(tree)
        self._view_due = time.monotonic() + max(2.0, (time.monotonic() - began) / _SHARE_FOR_VIEWS)

    @contextmanager
    def _every(self, action: Callable[[], None]) -> Iterator[None]:
        stop = threading.Event()

        def repeat() -> None:
            try:
                while not stop.wait(_FLUSH_SECONDS):
                    action()
            except BaseException as error:
                self._failure = error

        thread = threading.Thread(target=repeat, name="relia-checkpoint", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _tick(self) -> None:
        with self._explained(before_work=False):
            if self._failure:
                raise self._failure
            if self._view and not self._view.done():
                return
            if self._view:
                self._view.result()
        if self._in_view and self._journals.new_results > self._viewed and time.monotonic() > self._view_due:
            self._viewed = self._journals.new_results
            self._view = self._viewer.submit(self._publish, tree_of(self._groups, self._attributes))
