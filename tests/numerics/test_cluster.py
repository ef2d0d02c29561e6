"""Sharing work, GPUs and memory among processes. Slurm is played by its environment variables."""

import json

import pytest

from jaxpomdp.numerics import gpus, memory, threads
from tests.helpers import outputs_of_two, start_python

TWO_TASKS = """
import json, sys, time
import jaxpomdp as jp

is_leader = jp.join_cluster(sys.argv[1])
import jax
from jaxpomdp.numerics import memory, processes

processes._PATIENCE_MS = 20  # So that every wait outlasts it.
said = {"gpus": jax.config.values["jax_cuda_visible_devices"], "memory": memory.on_host()}


def every_other_job_is_long(jobs):
    taken = []
    for job in jobs:
        taken.append(job)
        time.sleep(0.2 * (job % 2))
    return json.dumps(taken).encode().ljust(5_000_000)  # More than gRPC takes at once.


def one_fails(jobs):
    if not is_leader:
        time.sleep(0.2)
        raise OSError("the disk is full")
    for _ in jobs:  # Far too many to finish, unless they are cancelled.
        time.sleep(0.01)
    return b""


said["taken"] = [json.loads(text) for text in processes.share_out(20, "", every_other_job_is_long)]
for name, arguments in {"failure": (10**9, "", one_fails), "mismatch": (1, str(is_leader), None)}.items():
    try:
        processes.share_out(*arguments)
    except (OSError, jp.InputError) as error:
        said[name] = str(error)
print(json.dumps(said))
"""


@pytest.mark.slow
def test_two_slurm_tasks_divide_the_gpus_the_memory_and_very_unequal_work():
    def start(address, task):
        step = {"JOB_ID": 1, "STEP_NODELIST": "localhost", "NTASKS": 2, "STEP_NUM_TASKS": 2, "MEM_PER_NODE": 1000}
        slurm = {f"SLURM_{name}": str(value) for name, value in (step | {"PROCID": task, "LOCALID": task}).items()}
        return start_python("-c", TWO_TASKS, address, CUDA_VISIBLE_DEVICES="4,5,6,7", JAX_PLATFORMS="cpu", **slurm)

    outputs = outputs_of_two(start)
    first, second = (json.loads(output) for output, _ in outputs)
    assert (first["gpus"], second["gpus"]) == ("0,2", "1,3")
    assert "Process 1 of 2" in outputs[1][1] and "GPUs 5, 7" in outputs[1][1]
    assert first["memory"] == 500 * 2**20
    assert first["taken"] == second["taken"]
    assert sorted(first["taken"][0] + first["taken"][1]) == list(range(20))
    assert all(sum(job % 2 for job in taken) >= 3 for taken in first["taken"])  # Dealt in turn, one would have none.
    assert (first["failure"], second["failure"]) == ("process 1 stopped: the disk is full", "the disk is full")
    assert "different data or options" in first["mismatch"]


def on_one_node(*tasks):
    return [{"CUDA_VISIBLE_DEVICES": visible, "SLURM_STEP_GPUS": on_node} for visible, on_node in tasks]


@pytest.mark.parametrize(
    ("tasks", "positions", "names", "sharers"),
    [
        pytest.param(on_one_node(("0,1,2", "0,1,2")), [[0, 1, 2]], [["0", "1", "2"]], [1], id="one task a node"),
        pytest.param(on_one_node(("0", "0"), ("0", "1")), [[0], [0]], [["0"], ["1"]], [1, 1], id="confined tasks"),
        pytest.param(on_one_node(("2", "2"), ("3", "3")), [[0], [0]], [["2"], ["3"]], [1, 1], id="a GPU a task"),
        pytest.param(on_one_node(*[("0,1", "2,3")] * 2), [[0], [1]], [["2"], ["3"]], [1, 1], id="GPUs for the node"),
        pytest.param(on_one_node(*[("0,1", "0,1")] * 3), [[0], [1], [0]], [["0"], ["1"], ["0"]], [2, 1, 2], id="few"),
        pytest.param(on_one_node(("NoDevFiles", "")), [[]], [[]], [1], id="none granted"),
        pytest.param([{}, {}], [[0], [1]], [["2"], ["10"]], [1, 1], id="no Slurm"),
    ],
)
def test_each_process_takes_its_part_of_the_gpus_that_it_sees(tasks, positions, names, sharers, tmp_path):
    for file in ("nvidia2", "nvidia10", "nvidiactl"):
        (tmp_path / file).touch()
    seen = {4 + task: gpus.visible(environment, tmp_path) for task, environment in enumerate(tasks)}
    assert [gpus.share_of(process, seen) for process in seen] == list(zip(positions, names, sharers, strict=True))


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "megabytes"),
    [
        ("0::/job/step", {"job/memory.max": 300, "job/step/memory.max": "max"}, {}, 300),
        ("3:cpu:/other\n2:memory:/job/step", {"memory/job/step/memory.limit_in_bytes": 200}, {}, 200),
        ("2:memory:/hidden/by/container", {"memory/memory.limit_in_bytes": 100}, {"MEM_PER_NODE": "0"}, 100),
        ("0::/", {"memory.max": 900}, {"MEM_PER_NODE": "400"}, 400),
        ("", {}, {"MEM_PER_CPU": "50", "CPUS_ON_NODE": "8", "GTIDS": "2,3"}, 200),
        ("", {}, {"MEM_PER_GPU": "70", "GPUS_ON_NODE": "2"}, 140),
    ],
)
def test_memory_is_limited_by_control_groups_and_by_slurm(membership, files, slurm, megabytes, tmp_path, monkeypatch):
    limits = {f"sys/fs/cgroup/{name}": limit if limit == "max" else limit * 2**20 for name, limit in files.items()}
    for name, content in (limits | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.on_host(tmp_path) == megabytes * 2**20


def test_a_task_uses_only_the_cores_that_it_asked_for(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert threads.cores() == 1
