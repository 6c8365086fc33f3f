"""Many generated models on many engines, and the counts of what happened."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from functools import partial
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import multistate as ms
from multistate.engines.catalogue import ENGINES
from validation import oracle
from validation.check import Check
from validation.generated.invariance import differences
from validation.generated.judge import Verdict, accepts, judge
from validation.generated.models import FIRST_SUBMISSION, Case, generate

EXPECTATIONS = ("cohort", "ode")
_LEVELS = (0.05, 0.01, 0.001, 0.0001)
_MOST_GIVEN_UP = 0.02


@dataclass(frozen=True)
class Settings:
    """The engines to judge, the replicates of a simulation, and where to keep oracle's answers."""

    engines: Sequence[str] = tuple(ENGINES)
    replicates: int = 24
    cache: Path | None = None


def verdicts_on(seed: int, settings: Settings) -> list[Verdict]:
    """The verdict on each engine that accepts one seed's model."""
    case, truths, found = generate(seed), {}, []
    with TemporaryDirectory() as folder:
        written = case.model(Path(folder))
        model = ms.Model.from_dict(written)
        for engine in settings.engines:
            if accepts(engine, written):
                if (stepped := ENGINES[engine].stepped) not in truths:
                    truths[stepped] = _answer(case, written, stepped, settings.cache)
                found.append(judge(seed, model, engine, truths[stepped], settings.replicates))
    return found


def rewritten(seed: int, settings: Settings) -> list[Verdict]:
    """The verdict on each expectation engine, when one seed's model is written in other ways."""
    with TemporaryDirectory() as folder:
        model = generate(seed).model(Path(folder))
        engines = [x for x in settings.engines if x in EXPECTATIONS and accepts(x, model)]
        engines = engines if seed < FIRST_SUBMISSION else []
        return [Verdict(seed, x, failures=differences(model, seed, x)) for x in engines]


def over(
    task: Any, seeds: Iterable[int], settings: Settings, workers: int = 1
) -> Iterator[Verdict]:
    """The verdicts of `verdicts_on` or `rewritten` on many seeds, in order."""
    each = partial(task, settings=settings)
    if workers == 1:
        yield from (verdict for found in map(each, seeds) for verdict in found)
        return
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        yield from (verdict for found in pool.map(each, seeds) for verdict in found)


def is_chance(verdicts: list[Verdict]) -> bool:
    """Whether no more means are far out than chance explains.

    The figures of one run move together, so the spread is taken from whole runs.
    """
    for level in _LEVELS[:2]:
        surplus = np.array([np.sum(np.less(x.chances, level) - level) for x in verdicts])
        if surplus.sum() > 3.5 * np.sqrt(np.sum(surplus**2)):
            return False
    return True


def passes(verdicts: list[Verdict]) -> bool:
    """Whether one engine never failed, seldom gave up, and missed only as chance would."""
    given_up = sum(bool(x.refusal) or x.warned for x in verdicts)
    is_seldom = given_up <= max(_MOST_GIVEN_UP * len(verdicts), 1)
    return is_seldom and is_chance(verdicts) and not any(x.failures for x in verdicts)


def counts(verdicts: list[Verdict]) -> str:
    """One engine's verdicts in a line."""
    failed, refused = (
        sum(bool(x.failures) for x in verdicts),
        sum(bool(x.refusal) for x in verdicts),
    )
    line = f"{len(verdicts)} models, {failed} failed, {refused} refused"
    line += f", {sum(x.warned for x in verdicts)} warned"
    chances = np.array([chance for x in verdicts for chance in x.chances])
    if len(chances):
        tails = (f"p < {p:g}: {(chances < p).sum()} for {p * len(chances):.1f}" for p in _LEVELS)
        line += f"; of {len(chances)} means, seen for expected, {', '.join(tails)}"
    return line


def checks(effort: float) -> Iterator[Check]:
    """The rows of the validation table."""
    count = round(300 * effort)
    seeds = [*range(count - count // 4), *range(FIRST_SUBMISSION, FIRST_SUBMISSION + count // 4)]
    found = list(over(verdicts_on, seeds, Settings()))
    for engine in ENGINES:
        own = [x for x in found if x.engine == engine]
        if engine in EXPECTATIONS:
            figure = f"{max(x.worst for x in own if not x.warned):.0e}"
        else:
            figure = f"{np.mean([p < 0.01 for x in own for p in x.chances]):.1%} at p < 0.01"
        yield Check(f"{count} generated models, against the oracle", engine, figure, passes(own))
    found = list(over(rewritten, range(count // 5), Settings()))
    for engine in EXPECTATIONS:
        changed = sum(bool(x.failures) for x in found if x.engine == engine)
        title = f"{count // 5} of them, each written and run in other ways"
        yield Check(title, engine, f"{changed} differ", not changed)


def _answer(case: Case, model: dict[str, Any], stepped: bool, cache: Path | None) -> oracle.Answer:
    """The oracle's answer, kept under a hash of the model and of the oracle's own code."""
    if cache is None:
        return oracle.expected(model, stepped=stepped)
    code = [path.read_text("utf-8") for path in sorted(Path(oracle.__file__).parent.glob("*.py"))]
    key = hashlib.sha256(json.dumps([case.written, case.rows, stepped, code]).encode())
    path = cache / f"{key.hexdigest()[:32]}.npz"
    if not path.exists():
        answer, content = oracle.expected(model, stepped=stepped), BytesIO()
        np.savez(content, *astuple(answer.value), *astuple(answer.error))
        cache.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(content.getvalue())
        path.with_suffix(".part").replace(path)
    with np.load(path) as stored:
        arrays = list(stored.values())
    return oracle.Answer(oracle.Figures(*arrays[:3]), oracle.Figures(*arrays[3:]))
