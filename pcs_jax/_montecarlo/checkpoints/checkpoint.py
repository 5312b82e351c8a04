"""The file from which a killed study resumes: a NumPy archive, for M methods and G designs.

    header                     JSON: format, version, the replications done, the labels of the
                               study, the names of its traits, a digest of the installed packages,
                               and the revision of the methods (1 if it is absent)
    trait_0, trait_1, ...      the numbers that the study is known by; see identity.py
    counts [3, M, G]           replications scored, failed, and with an empty cell
    loss_sums [3, M, G]        sums of OLS's loss, the method's excess over it, its unweighted loss
    loss_products [4, M, G]    sums of their squares, and of the product of the first two
    error_powers [5, M, G, J]  sums of each cell's error to the powers 0 to 4

These, if they were asked for, hold a count, a mean and a centred sum of squares:

    contrast_risk, average_coverage, average_interval_length [3, M, G]
    coverage, interval_length [3, M, G, J]
    statistics [3, M, G, S]    the entries of all statistics, end to end; new in version 3

Version 1 has none of those and no traits, and its study is a set of digests; see checkpoint_v1.py.
"""

import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcs_jax._montecarlo.checkpoints import checkpoint_v1
from pcs_jax._montecarlo.checkpoints.identity import differences, identify
from pcs_jax._montecarlo.contenders import Contender
from pcs_jax._montecarlo.designs.design import Design
from pcs_jax._montecarlo.running.step import Study
from pcs_jax._montecarlo.running.tally import Totals
from pcs_jax._system.atomic import atomic_write, check_writable

FORMAT = "pcs_jax checkpoint"
VERSION = 3
# Raise it when a release changes what some study measures, and teach ``load`` which.
REVISION = 2

_SUMS = ("counts", "loss_sums", "loss_products", "error_powers")
_UNTOUCHED = "It was left as it is; give another path, or delete it to start again."


class Checkpoint:
    """One study's file."""

    def __init__(
        self,
        path: Path,
        study: Study,
        *,
        design: Design,
        contenders: Mapping[str, Contender],
        seed: int,
    ) -> None:
        check_writable(path)
        self.path, self._study = path, study
        self._design, self._contenders, self._seed = design, contenders, seed
        self._identity = identify(study, list(contenders), seed)

    def save(self, done: int, totals: Totals) -> None:
        """Replace the file, atomically."""
        labels, traits, installed = self._identity
        header = {
            "format": FORMAT,
            # Only statistics need version 3. A release that knows none would drop their sums.
            "version": VERSION if self._study.questions.statistics else 2,
            "done": done,
            "study": labels,
            "traits": list(traits),
            "installed": installed,
            "revision": REVISION,
        }
        arrays: dict[str, Any] = {name: getattr(totals, name) for name in _SUMS} | totals.measures
        arrays |= {f"trait_{index}": x.values for index, x in enumerate(traits.values())}
        with atomic_write(self.path) as file:
            np.savez(file, header=np.array(json.dumps(header)), **arrays)

    def load(self, most: int, repeat: Callable[[int], Totals]) -> tuple[int, Totals]:
        """The replications done, at ``most``, and their totals; none if there is no file yet.

        ``repeat(n)`` gives the totals of this study's first n replications.
        """
        empty = Totals.zero(self._study.questions, self._study.source.shape)
        if not self.path.exists():
            return 0, empty
        header, arrays = self._read()
        done, doubtful = header["done"], list[str]()
        earlier = header["revision"] < REVISION
        outdated = earlier and _intervals_have_changed(self._study)
        if header["version"] == 1:
            differing, doubtful = checkpoint_v1.compare(
                header["study"], done, self._design, self._contenders, self._seed, self._study
            )
        else:
            identity = self._identity
            if outdated and "estimates" in identity.traits:
                # That trait holds the lengths of the intervals too.
                traits = {name: x for name, x in identity.traits.items() if name != "estimates"}
                identity, doubtful = identity._replace(traits=traits), ["methods"]
            differing = differences(
                identity, header["study"], header["traits"], header["installed"]
            )
        if differing:
            raise self._foreign(differing)
        if done > most:
            raise ValueError(
                f"checkpoint {self.path} already holds {done:,} replications, more than the "
                f"{most:,} asked for. It was left as it is."
            )

        measures = {name: arrays.get(name, np.zeros(0)) for name in empty.measures}
        totals = Totals(**{name: arrays[name] for name in _SUMS}, measures=measures)
        if done < 0 or jax.tree.map(np.shape, totals) != jax.tree.map(np.shape, empty):
            if doubtful:
                raise self._foreign(doubtful)
            raise ValueError(f"checkpoint {self.path} is damaged. {_UNTOUCHED}")
        # An optimizer now starts elsewhere, which shows only where it did not converge.
        moved = earlier and any(
            checkpoint_v1.has_optimizer(contender) and failed.any()
            for contender, failed in zip(self._contenders.values(), totals.counts[1], strict=True)
        )
        if doubtful or ((outdated or moved) and done < most):
            reason = "holds results of methods or intervals that have since been improved"
            if not outdated and not moved:
                reason = f"has format version 1, which cannot vouch for {' and '.join(doubtful)}"
            if done > checkpoint_v1.QUICK_TO_REPEAT:
                warnings.warn(
                    f"checkpoint {self.path} {reason}; running its {done:,} replications again",
                    stacklevel=3,
                )
            stored, totals = totals, repeat(done)
            dtype = self._study.source.dtype
            if doubtful and not checkpoint_v1.same_totals(stored, totals, dtype, moved):
                raise self._foreign(doubtful)
        return done, totals

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        version = None
        try:
            with np.load(self.path, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                version = int(header["version"]) if header["format"] == FORMAT else None
                if version in range(1, VERSION + 1):
                    return _contents(header, stored)
        except PermissionError:
            raise
        except Exception:
            # A damaged archive can raise nearly anything.
            pass
        if version is None:
            raise ValueError(
                f"checkpoint {self.path} is damaged, or is not a checkpoint. {_UNTOUCHED}"
            )
        if version <= VERSION:
            raise ValueError(
                f"checkpoint {self.path}, of format version {version}, is damaged. {_UNTOUCHED}"
            )
        raise ValueError(
            f"checkpoint {self.path} has format version {version}, and this release reads up to "
            f"version {VERSION}. It was left as it is; upgrade pcs_jax."
        )

    def _foreign(self, parts: list[str]) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} belongs to another study: it differs in {', '.join(parts)}. "
            f"{_UNTOUCHED}"
        )


def _intervals_have_changed(study: Study) -> bool:
    """Whether it asks for intervals that differ from those of revision 1, and cannot be mixed."""
    if study.questions.level is None:
        return False
    rows = study.source.types()[0]._rows
    return any(study.questions.interval_makers) or (rows is not None and rows.rule == "auto")


def _contents(header: dict[str, Any], stored: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, with its traits' values filled in, and the arrays. Raises if a part is amiss."""
    arrays = {name: stored[name].astype(np.float64) for name in {*stored, *_SUMS} - {"header"}}
    checked = {
        "version": int(header["version"]),
        "done": int(header["done"]),
        "study": dict(header["study"]),
        "traits": {name: arrays[f"trait_{i}"] for i, name in enumerate(header.get("traits", ()))},
        "installed": header.get("installed"),
        "revision": int(header.get("revision", 1)),
    }
    return checked, arrays
