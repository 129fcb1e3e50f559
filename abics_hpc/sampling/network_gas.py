"""A lattice gas on aenet networks, compiled whole: proposal, incremental energy and acceptance."""

import math
from typing import Any, NamedTuple

import numpy as np

from abics_hpc.compiled import inlined, kernel, pasted
from abics_hpc.errors import SolverError
from abics_hpc.lattice.crystal import Crystal
from abics_hpc.lattice.move_rules import MoveRules
from abics_hpc.lattice.moves import SITE, Gas, propose, recount, replica_of, reservoir_energy, undo
from abics_hpc.lattice.slots import SlotMap
from abics_hpc.lattice.streams import passes, read_words, uniform, write_words
from abics_hpc.network.incremental import accept, new_cache, rebuild, reject, trial
from abics_hpc.parallel.padding import replica_rows
from abics_hpc.parallel.world import World
from abics_hpc.sampling.compiled_loop import advances, run_on_threads, walk
from abics_hpc.sampling.exchange import Ladder
from abics_hpc.sampling.lattice_gas import ENERGY, INTERNAL, LatticeGas
from abics_hpc.sampling.model import Block
from abics_hpc.sampling.network_source import LatticeNetwork
from abics_hpc.sampling.start import Starter
from abics_hpc.sampling.state import ACCEPTED, PROPOSED, Walkers

# Merged at the source, because each level of compiled calls optimises the whole of `trial` again.
_rebuild = pasted(rebuild.py_func)  # type: ignore[attr-defined]


class NetworkTables(NamedTuple):
    rules: MoveRules
    gases: Gas
    slot_map: SlotMap
    tables: Any
    cache: Any
    slots: np.ndarray  # (replicas, padded) int32: the slots that a proposal changes
    species: np.ndarray  # (replicas, padded) int8: what they then hold
    beta: np.ndarray


class NetworkGas(LatticeGas):
    def __init__(self, world: World, crystal: Crystal, starter: Starter, network: LatticeNetwork) -> None:
        super().__init__(crystal, starter)
        self._world, self._network = world, network

    def attach(self, walkers: Walkers, ladder: Ladder) -> None:
        super().attach(walkers, ladder)
        slots, tables, nreplicas = self._network.slots, self._network.tables, len(walkers.values)
        most_slots = self.rules.most_changes * slots.map.state_species.shape[1]
        self._first_replica = ladder.first_replica
        self._tables = NetworkTables(
            self.rules,
            self.gases,
            slots.map,
            tables,
            new_cache(tables, nreplicas),
            replica_rows(nreplicas, most_slots, np.int32),
            replica_rows(nreplicas, max(most_slots, len(slots.positions)), np.int8),
            ladder.beta,
        )
        _rebuild_all(self._tables, walkers, 0)

    def start(self, at_infinite_temperature: bool, nthreads: int) -> None:
        self.starter.start(self.gases, at_infinite_temperature)
        self.refresh()

    def refresh(self) -> None:
        _rebuild_all(self._tables, self.walkers, len(self.details))
        self._check_energies()

    def run(self, ladder: Ladder, block: Block, nthreads: int) -> int:
        reached = run_on_threads(_run_share, self._tables, self.walkers, ladder, block, nthreads)
        if reached > block.first:
            with self._world.together():
                self._check_energies()
        return reached

    def _check_energies(self) -> None:
        for r in np.flatnonzero(~np.isfinite(self.walkers.values[:, ENERGY]))[:1]:
            problem = self._network.explain_failure(self.walkers.occupancy[r, : self.nsites])
            raise SolverError(f"Replica {self._first_replica + r} has no finite energy. {problem}")


@kernel
def _rebuild_all(model: NetworkTables, walkers: Walkers, nreplicas: int) -> None:
    slot_map = model.slot_map
    for r in range(nreplicas):
        gas, species = replica_of(model.gases, r), model.species[r]
        for slot in range(len(slot_map.fixed_species)):
            species[slot] = slot_map.fixed_species[slot]
        for site in range(len(slot_map.site_start) - 1):
            first = slot_map.site_start[site]
            for slot in range(first, slot_map.site_start[site + 1]):
                species[slot] = slot_map.state_species[gas.occupancy[site], slot - first]
        recount(model.rules, gas)
        internal = _rebuild(model.tables, model.cache, r, species)
        walkers.values[r, INTERNAL] = internal
        walkers.values[r, ENERGY] = internal - reservoir_energy(model.rules, gas)


@inlined
def _list_slots(slot_map: SlotMap, gas: Gas, nchanges: int, slots: np.ndarray, species: np.ndarray) -> int:
    """List the slots of the changed sites with their new species, and return how many there are."""
    count = 0
    for index in range(nchanges):
        site, is_listed = gas.changes[index, SITE], False
        for earlier in range(index):  # a grand-canonical move can change one site twice
            is_listed |= gas.changes[earlier, SITE] == site
        if not is_listed:
            first = slot_map.site_start[site]
            for slot in range(first, slot_map.site_start[site + 1]):
                slots[count], species[count] = slot, slot_map.state_species[gas.occupancy[site], slot - first]
                count += 1
    return count


@advances(NetworkTables)
def _advance(
    model: NetworkTables, walkers: Walkers, r: int, temperature: int, rival: int, nsteps: int
) -> int:
    gas, values, moves = replica_of(model.gases, r), walkers.values[r], walkers.moves[r, temperature]
    slots, species = model.slots[r], model.species[r]
    for step in range(nsteps):
        if not math.isfinite(values[ENERGY]):  # the replica waits, in the state that failed, to be reported
            break
        words = read_words(gas.stream)
        nchanges, log_ratio = propose(model.rules, gas)
        if nchanges:
            count = _list_slots(model.slot_map, gas, nchanges, slots, species)
            internal = trial(model.tables, model.cache, r, slots, species, count)
            energy = internal - reservoir_energy(model.rules, gas)
            rise, draw = energy - values[ENERGY], uniform(gas.stream)
            is_kept = not math.isfinite(energy) or passes(draw, log_ratio - model.beta[temperature] * rise)
            is_open = rival != temperature and is_kept != passes(draw, log_ratio - model.beta[rival] * rise)
            if is_kept and not is_open:
                accept(model.tables, model.cache, r)
                values[INTERNAL], values[ENERGY] = internal, energy
                moves[ACCEPTED] += 1
            else:
                reject(model.tables, model.cache, r)
                undo(model.rules, gas, nchanges)
            if is_open:
                write_words(gas.stream, words)
                return step
        moves[PROPOSED] += 1
    return nsteps


@kernel
def _run_share(model: NetworkTables, walkers: Walkers, ladder: Ladder, block: Block) -> int:
    return walk(model, walkers, ladder, block)
