"""Devices: choose them, and run work on the blocks that each holds."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from streamvi.errors import InputError
from streamvi.runtime.mode import at_once

AXIS = "blocks"
_BY_BLOCK, _WHOLE = PartitionSpec(AXIS), PartitionSpec()


def default_device() -> Any:
    """Where JAX will run work that names no device. This heeds `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform(mesh: Mesh | None = None) -> str:
    """The kind of device, such as "cpu" or "gpu", on which work will run."""
    return (default_device() if mesh is None else mesh.devices[0]).platform


def mesh_of(device: Any) -> Mesh | None:
    """The devices that a user's `device` option names. None leaves the choice to JAX."""
    if device is None:
        return None
    if isinstance(device, str):
        device = jax.devices() if device == "all" else device.split(",")
    given = device if isinstance(device, list | tuple) else [device]
    devices = [_named(one) if isinstance(one, str) else one for one in given]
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


def _named(name: str) -> Any:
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


def total(shared: Any) -> Any:
    """Within `across`, the sum over devices."""
    return lax.psum(shared, AXIS)


def stack(shared: Any) -> Any:
    """Within `across`, every device's array, along a new first axis."""
    return lax.all_gather(shared, AXIS)


def across(
    mesh: Mesh | None,
    work: Callable[..., tuple[Any, Any]],
    blocked: Any,
    *common: Any,
    merge: Callable[[Any], Any] = total,
) -> tuple[Any, Any]:
    """Run `work` on each device's share of arrays whose first axis runs over blocks.

    It returns a result for each block, which stays on the device, and one small result for all
    its blocks, which `merge` joins with the other devices'. Nothing else is sent. Every device
    gets `common` whole: JAX 0.10 cannot differentiate with respect to what `work` closes over.
    """
    if mesh is None or (at_once() and list(mesh.devices) == [default_device()]):
        return work(blocked, *common)
    if at_once():
        raise NotImplementedError("Only a compiled program can run on these devices.")

    def local(blocked: Any, common: Any) -> tuple[Any, Any]:
        kept, shared = work(blocked, *common)
        return kept, merge(shared)

    specs: dict[str, Any] = {"in_specs": (_BY_BLOCK, _WHOLE), "out_specs": (_BY_BLOCK, _WHOLE)}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(blocked, common)


def place(mesh: Mesh | None, blocked: Any) -> Any:
    """Send each device its share of host arrays whose first axis runs over blocks."""
    if mesh is None:
        return blocked
    sharding = NamedSharding(mesh, _BY_BLOCK)
    return jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), blocked
    )


def resident(tree: Any) -> Any:
    """Arrays that many programs will read, sent once to the default device unless it is the CPU."""
    if platform() == "cpu":
        return tree
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else jax.device_put(np.asarray(a)), tree
    )


def on_host(tree: Any) -> Any:
    """As NumPy arrays. Every process must call it on arrays that lie across processes."""

    def fetch(array: Any) -> np.ndarray:
        if isinstance(array, jax.Array) and not (
            array.is_fully_addressable or array.is_fully_replicated
        ):
            from jax.experimental.multihost_utils import process_allgather

            array = process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(fetch, tree)
