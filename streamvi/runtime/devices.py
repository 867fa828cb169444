"""Devices and processes: choose them, share work out among them, and gather what they find."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from streamvi.errors import InputError
from streamvi.runtime import processes
from streamvi.runtime.arrays import Array, Transformed
from streamvi.runtime.mode import at_once

Device: TypeAlias = Any  # `jax.Device`, which has no type stubs
Devices: TypeAlias = str | Device | Sequence[str | Device] | None
"""How users name devices: see `streamvi.fit`."""

AXIS = "blocks"
_BY_BLOCK, _WHOLE = PartitionSpec(AXIS), PartitionSpec()


def default_device() -> Device:
    """Where JAX will run work that names no device. This heeds `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform(mesh: Mesh | None = None) -> str:
    """The kind of device, such as "cpu" or "gpu", on which work will run."""
    return (default_device() if mesh is None else mesh.devices[0]).platform


def compiled_for_cpu() -> bool:
    """Whether the code that calls this is being traced, and will run on a CPU."""
    return not at_once() and platform() == "cpu"


def mesh_of(device: Devices) -> Mesh | None:
    """The devices that a user's `device` option names. None leaves the choice to JAX."""
    if device is None:
        return None
    if isinstance(device, str):
        device = jax.devices() if device == "all" else device.split(",")
    given = device if isinstance(device, list | tuple) else [device]
    devices: list[Device] = [_named(one) if isinstance(one, str) else one for one in given]
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise InputError(
            f"device must be 'all', a name such as 'gpu' or 'gpu:1', a jax.Device, or a list of "
            f"those, not {device!r}."
        )
    if len(set(devices)) < len(devices) or len({one.platform for one in devices}) > 1:
        raise InputError(f"The devices must be distinct and of one kind, not {devices}.")
    processes = {one.process_index for one in devices}
    if processes != {jax.process_index()} and set(devices) != set(jax.devices()):
        raise InputError("Name only this process's devices, or those of every process with 'all'.")
    return Mesh(np.array(devices), (AXIS,))


def _named(name: str) -> Device:
    kind, _, number = name.strip().partition(":")
    try:
        return dict(enumerate(jax.local_devices(backend=kind or "none")))[int(number or 0)]
    except (RuntimeError, KeyError, ValueError):
        here = ", ".join(f"{one.platform}:{k}" for k, one in enumerate(jax.local_devices()))
        advice = ' For an NVIDIA card, run pip install ".[cuda]" in a clone of streamvi.'
        wanted = kind in ("gpu", "cuda") and jax.default_backend() != "gpu"
        raise InputError(
            f"There is no device {name!r}. JAX has: {here}.{advice * wanted}"
        ) from None


def across(
    mesh: Mesh | None,
    work: Callable[..., tuple[PyTree, PyTree]],
    blocked: PyTree,
    *common: PyTree,
    merge: Callable[[PyTree, str], PyTree] = lax.psum,
) -> tuple[PyTree, PyTree]:
    """Run `work` on each device's share of arrays whose first axis runs over blocks.

    It returns a result for each block, which stays on the device, and one small result for all
    its blocks, which `merge` joins across the devices' axis. Nothing else is sent. Every device
    gets `common` whole: JAX 0.10 cannot differentiate with respect to what `work` closes over.
    """
    if (
        mesh is None
        or processes.are_sharing()
        or (at_once() and list(mesh.devices) == [default_device()])
    ):
        return work(blocked, *common)
    if at_once():
        raise NotImplementedError("Only a compiled program can run on these devices.")

    def local(blocked: PyTree, common: PyTree) -> tuple[PyTree, PyTree]:
        kept, shared = work(blocked, *common)
        return kept, merge(shared, AXIS)

    specs: dict[str, Any] = {"in_specs": (_BY_BLOCK, _WHOLE), "out_specs": (_BY_BLOCK, _WHOLE)}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(blocked, common)


def _along(axis: int, array: Array) -> PartitionSpec:
    return PartitionSpec(*[None] * range(array.ndim)[axis], AXIS)


def over_rows(mesh: Mesh, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """Give each device its share of some rows. They are the last axis, as in the results."""
    given, found = jax.tree.map(lambda a: _along(-1, a), (rows, jax.eval_shape(function, *rows)))
    specs: dict[str, Any] = {"in_specs": given, "out_specs": found}
    return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)(*rows)


def place(mesh: Mesh | None, arrays: PyTree, axis: int = 0) -> PyTree:
    """Send each device its share of some host arrays, along an axis of blocks or of rows."""

    def sent(array: Array) -> jax.Array:
        sharding = NamedSharding(cast(Mesh, mesh), _along(axis, array))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return arrays if mesh is None or processes.are_sharing() else jax.tree.map(sent, arrays)


def resident(tree: PyTree) -> PyTree:
    """Arrays that many programs will read, sent once to the default device unless it is the CPU."""
    return tree if platform() == "cpu" or processes.are_sharing() else on_device(tree)


def on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else jax.device_put(np.asarray(a)), tree
    )


def on_host(tree: PyTree) -> PyTree:
    """As NumPy arrays. Every process must call it on arrays that lie across processes."""

    def fetch(array: Array) -> Array:
        if isinstance(array, Transformed):
            return array
        if isinstance(array, jax.Array) and not (
            array.is_fully_addressable or array.is_fully_replicated
        ):
            from jax.experimental.multihost_utils import process_allgather

            array = process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(fetch, tree)


def across_processes(device: Devices) -> bool:
    mesh = mesh_of(device)
    return mesh is not None and mesh.is_multi_process


def own(device: Devices) -> list[Device]:
    """Those of the devices that belong to this process."""
    mesh = mesh_of(device)
    return [default_device()] if mesh is None else list(mesh.local_devices)
