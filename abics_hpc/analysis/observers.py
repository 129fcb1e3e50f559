"""Everything that [observer] and [ensemble] ask to be measured on the samples of a lattice gas."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from abics_hpc.analysis import site_shares
from abics_hpc.analysis.shells import ShortRangeOrder
from abics_hpc.analysis.structure_observers import (
    FunctionObserver,
    SolverObserver,
    StructureObserver,
    open_solver,
)
from abics_hpc.errors import InputError
from abics_hpc.inputs.observer import EnsembleSettings, ObserverSettings
from abics_hpc.inputs.perturbation import DERIVATIVE
from abics_hpc.inputs.settings import Settings
from abics_hpc.lattice.crystal import Crystal

logger = logging.getLogger(__name__)

_TAKEN = ["energy", "energy_internal", DERIVATIVE, "heat_capacity", "entropy", "free_energy"]
_TAKEN += ["logZ", "result", "reweighted", "free_energy_difference"]


class _OccupancyObserver(Protocol):
    @property
    def names(self) -> Sequence[str]: ...
    def measure(self, occupancy: np.ndarray) -> np.ndarray: ...


class Observers:
    """Columns come in a fixed order: solvers, ensemble, functions, similarity, other built-in ones."""

    def __init__(
        self,
        on_structures: list[StructureObserver],
        on_occupancies: list[_OccupancyObserver],
        reference: Path | None,
    ) -> None:
        self._on_structures, self._on_occupancies = on_structures, on_occupancies
        self.files = tuple(path for observer in on_structures for path in observer.files)
        self.files += (reference,) if reference else ()
        self.names = tuple(name for observer in on_structures for name in observer.names)
        self.names += tuple(name for observer in on_occupancies for name in observer.names)

    def measure(self, occupancy: np.ndarray, workdir: Path) -> np.ndarray:
        """(samples, sites) -> (samples, names). Solvers run in folders of their own inside `workdir`."""
        columns = [observer.measure(occupancy, workdir) for observer in self._on_structures]
        columns += [observer.measure(occupancy) for observer in self._on_occupancies]
        return np.column_stack([np.empty((len(occupancy), 0)), *columns])

    def cancel(self) -> None:
        for observer in self._on_structures:
            observer.cancel()

    def close(self) -> None:
        for observer in self._on_structures:
            observer.close()


def open_observers(settings: Settings, crystal: Crystal, installed: bool = True) -> Observers:
    """Validate the input and build the tables. Solvers are not started, and need not be `installed`."""
    section = settings.section("observer", ObserverSettings)
    if section.type == "import":
        logger.warning(
            '%s: [observer] type = "import" has no effect, as in abICS. Use [[observer.function]].',
            settings.path,
        )
    on_occupancies = list(_on_occupancies(settings, section, crystal))
    on_structures = list(_on_structures(settings, section, crystal, installed))
    observers = Observers(on_structures, on_occupancies, section.similarity.reference_structure)
    _check_names(observers.names, f"{settings.path}: [observer]")
    return observers


def _check_names(names: Iterable[str], where: str) -> None:
    """Each name becomes a file, and some file systems ignore letter case."""
    seen = {name.lower() for name in _TAKEN}
    for name in names:
        if name.lower() in seen:
            raise InputError(f"{where} the name '{name}' is already in use. Choose another.")
        seen.add(name.lower())


def check_output_name(settings: Settings, name: str, measured: Iterable[str]) -> None:
    """The derivative's data file must not take the place of a value's table."""
    others = [other for other in measured if other not in _TAKEN]
    _check_names([*others, name], f"{settings.path}: [perturbation] outputFileName:")


def _on_structures(
    settings: Settings, section: ObserverSettings, crystal: Crystal, installed: bool
) -> Iterator[StructureObserver]:
    for number, solver in enumerate(section.solver):
        calculator = open_solver(settings, f"observer.solver #{number + 1}", solver, crystal, installed)
        yield SolverObserver(crystal, [solver.name], calculator, f"output{number}")
    if "ensemble" in settings.tables:
        committee = settings.section("ensemble", EnsembleSettings)
        names = [*(f"ensemble_{index}" for index in range(len(committee.base_input_dir))), "ensemble_std"]
        calculator = open_solver(settings, "ensemble", committee, crystal, installed)
        yield SolverObserver(crystal, names, calculator, "ensemble")
    for entry in section.function:
        yield FunctionObserver(crystal, entry, f"{settings.path}: [observer.function] function")


def _on_occupancies(
    settings: Settings, section: ObserverSettings, crystal: Crystal
) -> Iterator[_OccupancyObserver]:
    where, groups = (
        str(settings.path),
        site_shares.group_states(crystal, settings.sampling.enable_grandcanonical),
    )
    yield from site_shares.similarity(crystal, section.similarity, where)
    if section.composition:
        yield from site_shares.composition(crystal, groups)
    for entry in section.site_class:
        yield from site_shares.site_class(crystal, groups, entry, where)
    if section.short_range_order:
        yield ShortRangeOrder(crystal, groups, section.short_range_order)
