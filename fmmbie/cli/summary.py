"""A result in a few lines, for a person to read."""

from collections.abc import Iterator, Sequence

import numpy as np

from fmmbie.results.as_csv import table_paths
from fmmbie.results.outputs import BY_RESONANCE, GUIDED, POWERS, Outputs, completed
from fmmbie.results.result import Result, Tree

MOST_WAVES = 3
MOST_STAGES = 3
MOST_ROWS = 6  # of each table


def summary(result: Result, written: Sequence[str] = ()) -> str:
    lines = _resonances(result) if result._resonant else _scattering(result)
    for path in written:
        paths = table_paths(path, result.outputs).values() if path.lower().endswith(".csv") else [path]
        lines += [f"wrote {name}" for name in paths]
    if result.steps and not written:
        lines.append("add -o FILE or --json to get the values")
    return "\n".join(lines)


def _scattering(result: Result) -> list[str]:
    outputs, axis, ks = completed(result.outputs), result._axis, result.outputs["wavenumber"].ravel().tolist()
    waves, span = len(outputs["angle_deg"]), axis.describe(ks[0])
    if result.steps:
        noun = axis.name.replace("frequency", "step")
        span = f"{count(result.steps, noun)} from {axis.value(ks[0]):g} to {axis.value(ks[-1]):g}"
    lines = [f"{span}, {count(waves, 'incident wave')}, {count(len(outputs['points']), 'point')}"]
    lines += _report(result.report)
    if not result.steps:
        for wave in range(min(waves, MOST_WAVES)):
            if rows := list(_wave(outputs, wave)):
                lines += ["", f"wave {wave}", *(f"  {row}" for row in rows)]
        lines += [f"\n... and {count(waves - MOST_WAVES, 'more wave')}"] * (waves > MOST_WAVES)
    return lines


def _resonances(result: Result) -> list[str]:
    outputs, name = result.outputs, result._axis.name
    lines = [f"{count(len(outputs['quality']), 'resonance')}, from {count(result.report['solves'], 'solve')}"]
    lines += _report(result.report)
    rows = zip(
        outputs[name].real, outputs["wavenumber"].imag, *(outputs[key] for key in BY_RESONANCE), strict=True
    )
    table = [
        f"{i:6d} {value:17.12g} {loss:14.6e} {quality:12.6g} {error:9.1e} {modes:6d}"
        for i, (value, loss, quality, error, modes) in enumerate(rows)
    ]
    heading = f"{'number':>6} {name:>17} {'Im k':>14} {'quality':>12} {'error':>9} {'modes':>6}"
    return lines + (["", heading, *table] if table else [])


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _report(report: Tree) -> list[str]:
    seconds = report["seconds"]
    longest = sorted(set(seconds) - {"total"}, key=seconds.get, reverse=True)[:MOST_STAGES]
    stages = ", ".join(f"{name} {seconds[name]:.2f}" for name in longest)
    return [
        f"{count(report['unknowns'], 'unknown')}, {count(report['ifb_nodes'], 'IFB node')}, "
        f"{count(report['gmres_iterations'], 'GMRES iteration')} ({report['krylov']})",
        f"error estimate {report['error_estimate']:.1e}",
        f"{seconds['total']:.2f} s on {count(report['ranks'], 'rank')}" + f" ({stages})" * bool(stages),
    ]


def _wave(outputs: Outputs, wave: int) -> Iterator[str]:
    points, total = outputs["points"], outputs["total"][wave]
    rows = [
        f"{x:12.6g} {y:12.6g}   {_complex(u)}" for (x, y), u in zip(points[:MOST_ROWS], total, strict=False)
    ]
    yield from _table(f"{'x':>12} {'y':>12}   total field", rows, len(points))
    if "far_field" in outputs:
        angles, far = outputs["far_field_deg"], outputs["far_field"][wave]
        rows = [f"{angle:12.6g}   {_complex(u)}" for angle, u in zip(angles[:MOST_ROWS], far, strict=False)]
        yield from _table(f"{'degrees':>12}   far field", rows, len(angles))
    if "orders" in outputs:
        shares = zip(outputs["orders"], outputs["reflected"][wave], outputs["transmitted"][wave], strict=True)
        rows = [f"{order:12d}   {r:.12f}   {t:.12f}" for order, r, t in shares if np.isfinite(r)]
        yield from _table(f"{'order':>12}   {'reflected':14}   transmitted", rows[:MOST_ROWS], len(rows))
        yield from [f"{'absorbed':>12}   {outputs['absorbed'][wave]:z.12f}"] * bool(rows)
    if "power_supplied" in outputs and np.isfinite(outputs["power_supplied"][wave]):
        for part in POWERS:
            for mode, value in enumerate(np.atleast_1d(outputs[f"power_{part}"][wave])):
                label = f"to the {part} in mode {mode}" if part in GUIDED else part
                yield f"power {label:24} {value:.12f}"


def _table(heading: str, rows: list[str], total: int) -> list[str]:
    more = [f"{'...':>12}   and {total - len(rows):,} more; -o FILE keeps them all"] * (total > len(rows))
    return [heading, *rows, *more] if rows else []


def _complex(value: complex) -> str:
    return (
        f"{value.real:+.12f} {value.imag:+.12f}i"
        if np.isfinite(value)
        else "none: in a solid, or on the source"
    )
