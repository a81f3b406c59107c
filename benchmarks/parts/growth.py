"""How one worker's cost grows. Each row changes one thing in the standard load."""

from collections import defaultdict
from dataclasses import replace

from benchmarks.harness.backlog import measure
from benchmarks.harness.bench import Target, print_table, spread
from benchmarks.parts.versus import STANDARD
from stream_alloc.algorithms.catalogue import RULES
from stream_alloc.errors import CannotRun


def _table(bench, title, column, cases, repeats=1):
    """Prints the table, and gives each row's median run."""
    runs, rows, medians = defaultdict(list), [], {}
    # In turn, so that a machine that slows down slows them all.
    for label, load, goods, *wrongly_keyed in cases * repeats:
        if bench.wants(label):
            runs[label].append(measure(bench, load, goods, wrongly_keyed=any(wrongly_keyed)))
    for label, made in runs.items():
        medians[label] = run = sorted(made, key=lambda run: run.rate)[(len(made) - 1) // 2]
        figures = spread([each.rate for each in made]), f"{run.cpu_us:.1f}", f"{run.peak_mb:,.0f}"
        rows.append([label, f"{run.goods:,}", *figures])
    print_table(title, [column, "Goods", "Goods a second", "CPU µs a good", "Peak MB"], rows)
    return medians


def agents(bench):
    """2, 10, 100 and 1,000 agents."""
    parts = {2: 8, 10: 8, 100: 8, 1000: 40}
    cases = [(f"{n:,}", replace(STANDARD, agents=n), bench.goods // k) for n, k in parts.items()]
    runs = _table(bench, "Agents", "Agents", cases, bench.repeats)
    if runs.keys() >= {"100", "1,000"}:
        bench.results[Target.AGENTS] = f"{runs['100'].rate / runs['1,000'].rate / 10:.2f}"


def markets(bench):
    """10 to 100,000 open markets."""
    goods = bench.goods // 2
    counts = [n for n in (10, 100, 1000, 10_000, 100_000) if 5 * n <= goods]
    cases = [(f"{n:,}", replace(STANDARD, markets=n), goods) for n in counts]
    _table(bench, "Open markets", "Markets", cases)


def many_rosters(bench):
    """8 and 100,000 markets under rota, with 50 goods for each of the latter."""
    many = bench.goods // 40
    cases = [
        (f"{n:,}", replace(STANDARD, algorithm="rota", markets=n), 50 * many) for n in (8, many)
    ]
    runs = _table(bench, "Open rosters", "Markets", cases)
    if runs.keys() == {"8", "100,000"}:
        few, most = runs.values()
        bench.results[Target.MARKETS] = f"{most.rate / few.rate:.2f}, in {most.peak_mb:,.0f} MB"


def inputs(bench):
    """One hot market, and input on the wrong partitions."""
    goods = bench.goods // 2
    cases = [
        ("Even, over 8 markets", STANDARD, goods),
        ("One hot market of 1,000, with 83% of the goods", _hot(), goods),
        ("One market only", replace(STANDARD, markets=1), goods),
        ("Every record on a wrong partition", STANDARD, goods, True),
    ]
    _table(bench, "Inputs", "Input", cases)


def _hot():
    # The shares fall as the cube of the rank, and the first is 1 / ζ(3).
    return replace(STANDARD, markets=1000, skew=3)


def rules(bench):
    """Every rule, each with the least advice that it takes."""
    cases = []
    for name in RULES:
        try:
            label, load = f"`{name}`", replace(STANDARD, algorithm=name)
        except CannotRun:
            label, load = f"`{name}`, 2 agents", replace(STANDARD, algorithm=name, agents=2)
        cases.append((label, load, bench.goods // 3))
    _table(bench, "Rules", "Rule", cases)


def long_market(bench):
    """Memory through one market of ten million goods."""
    run = measure(bench, replace(STANDARD, markets=1), bench.goods * 5 // 2)
    rows, start = [], 0
    for fifth in range(1, 6):
        stop = run.goods * fifth // 5
        if sizes := [
            s.resident_bytes for s in run.samples if start < min(s.goods, run.goods) <= stop
        ]:
            rows.append([f"{start + 1:,} to {stop:,}", f"{max(sizes) / 1e6:,.0f}"])
        start = stop
    print_table(f"One long market, at {run.rate:,.0f} goods a second", ["Goods", "Peak MB"], rows)
