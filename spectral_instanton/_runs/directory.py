"""Matching a run directory to its settings, so that other ones are never mixed in."""

import logging
import math
from typing import Any

from .._core.errors import InputError, StorageError
from .._core.files import PARTIAL_SUFFIX, cannot_write
from .._output.write import FILES, RESULTS_FILE, read_results
from .store import Store

_log = logging.getLogger("spectral_instanton")


def differences(old: dict[str, Any], new: dict[str, Any]) -> dict[str, str]:
    """What two fingerprints disagree on. Sampling counts only if both have it."""
    before = old["settings"]
    now = new["settings"]
    both_sample = "sampling.method" in before and "sampling.method" in now
    found = {
        key: f"{key} was {before.get(key, 'not set')!r:.60} and is now {now.get(key, 'not set')!r:.60}"
        for key in {**before, **now}
        if before.get(key) != now.get(key) and (both_sample or not key.startswith("sampling."))
    }
    if not found.keys() - {key for key in found if key.startswith("sampling.")}:
        for key, value in new["behaviour"].items():
            if not math.isclose(value, old["behaviour"].get(key, value), rel_tol=1e-9):
                found[key] = f"what {key} computes has changed"
    return found


def stored_fingerprint(store: Store) -> tuple[dict[str, Any] | None, bool]:
    """The fingerprint of earlier work, if any, and whether it had to be taken from results.h5."""
    assembled = store.directory / RESULTS_FILE
    try:
        if header := store.header():
            return header["fingerprint"], False
    except StorageError as error:
        if not assembled.exists():
            raise StorageError(
                f"{error}. Its parts cannot be matched to settings: restore it, or use --overwrite"
            ) from None
        _log.warning("%s; taking the settings from %s", error, RESULTS_FILE)
    if not assembled.exists():
        if any(store.root.glob("*/*.npz")):
            raise StorageError(f"{store.root} has lost its run.json, so its parts cannot be trusted: use --overwrite")
        return None, False
    fingerprint = read_results(assembled)[1]
    if fingerprint is None:
        raise StorageError(f"{assembled} was not written by a run: use --overwrite, or give --out")
    return fingerprint, True


def refusal(store: Store, changed: dict[str, str]) -> InputError:
    return InputError(
        f"{store.directory} holds results for other settings: {'; '.join(list(changed.values())[:4])}. "
        "Use --overwrite to replace them, or give another directory with --out"
    )


def prepare(store: Store, settings: dict[str, Any], fingerprint: dict[str, Any], overwrite: bool) -> None:
    """Make the store fit these settings, or refuse. The caller holds its lock."""
    try:
        old, assembled_only = stored_fingerprint(store)
        changed = differences(old, fingerprint) if old else {}
    except StorageError:
        if not overwrite:
            raise
        old = None
        assembled_only = False
        changed = {"store": "unreadable"}
    if changed and not overwrite:
        raise refusal(store, changed)
    everything = any(not key.startswith("sampling.") for key in changed)
    try:
        if assembled_only and not everything:
            store.discard("samples")  # those that are newer than results.h5 may have had other settings
            store.restore(read_results(store.directory / RESULTS_FILE)[0])
        if changed:
            # Old parts go before the new settings are written, so a kill in between mixes nothing.
            for name in FILES:
                (store.directory / name).unlink(missing_ok=True)
            store.discard("samples", *(("points", "checkpoints", "notes") if everything else ()))
        if (
            old
            and not assembled_only
            and "spectrum" not in settings["forcing"]
            and (store.header() or {})["format_version"] == 1
        ):
            store.discard("checkpoints")  # their noise may refer to another processor's eigenvectors
        for folder in (store.directory, store.root, *store.root.glob("*/")):
            for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink(missing_ok=True)
    except StorageError:
        raise
    except OSError as error:
        raise cannot_write(store.directory, error) from None
    if old and not everything and "sampling.method" not in fingerprint["settings"]:
        # Samples stay in the store while the section is left out, and so must what they depend on.
        fingerprint["settings"] |= {key: value for key, value in old["settings"].items() if key.startswith("sampling.")}
    store.write_header(settings, fingerprint)
