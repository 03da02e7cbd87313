"""Run seeded Monte Carlo jobs in parallel, and resume after an interruption."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm


def run_jobs(function, jobs: list[tuple], journal: Path, n_jobs: int) -> dict:
    """``{job: function(*job)}``. Finished jobs are appended to ``journal`` and not run again."""
    done = {}
    journal.parent.mkdir(parents=True, exist_ok=True)
    lines = journal.read_text().splitlines() if journal.exists() else []
    for line in lines:
        try:
            job, result = json.loads(line)
        except ValueError:  # A line cut short by the interruption; its job runs again.
            continue
        done[tuple(job)] = result
    todo = [job for job in jobs if job not in done]
    pool = ThreadPoolExecutor(n_jobs)
    try:
        results = pool.map(lambda job: function(*job), todo)
        for job, result in zip(todo, tqdm(results, total=len(todo), disable=None), strict=True):
            done[job] = result
            with journal.open("a") as stream:
                stream.write("\n" + json.dumps([job, result]))
    finally:
        pool.shutdown(cancel_futures=True)
    return {job: done[job] for job in jobs}


def write_table(name: str, table: dict) -> None:
    """Write a shipped table into the package, one entry a line."""
    entries = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    path = Path(__file__).parents[1] / "gammapy_scanclust" / name
    path.write_text("{\n" + entries.replace("]], [[", "]],\n  [[") + "\n}\n")
