"""Who starts the processes of a run: this program, torchrun or SLURM's srun."""

import os

from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment

from spfti_torch.core.errors import InputError


def environment(devices: int, nodes: int) -> ClusterEnvironment | None:
    """The cluster environment for Lightning, or None to let it choose.

    By itself, Lightning takes any SLURM job for one that srun has spread out.
    """
    if TorchElasticEnvironment.detect() or not any(key.startswith("SLURM_") for key in os.environ):
        return None
    # Only srun sets this one. SLURM_NTASKS is also set in a batch script, which runs once.
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    if tasks == "1":
        if nodes > 1 and "MASTER_ADDR" not in os.environ:
            raise InputError(
                f"under SLURM, start this with srun --nodes {nodes} --ntasks-per-node {devices}"
            )
        return LightningEnvironment()
    if tasks != str(devices * nodes):
        raise InputError(
            f"srun started {tasks:.20} tasks, but --devices {devices} on --nodes {nodes} makes "
            f"{devices * nodes} processes; the two must agree"
        )
    try:
        return SLURMEnvironment(auto_requeue=False)
    except RuntimeError:
        raise InputError(f"give srun --ntasks-per-node {devices}, in place of --ntasks") from None
