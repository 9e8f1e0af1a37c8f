"""Schedule exams under rules: python examples/timetable.py [PICTURE]

Needs the extra `plot`. Each exam takes one of nine sittings, and would like an early one. Two exams with a common
student must not clash, and should not follow each other on one day. The hall has four invigilators and 240 seats.
"""

from __future__ import annotations

import itertools
import sys

import numpy as np
from matplotlib.figure import Figure

import mapinterop as mi

DAYS = ["Mon", "Tue", "Wed"]
HOURS = ["9:00", "12:00", "15:00"]
SITTINGS = [f"{day} {hour}" for day in DAYS for hour in HOURS]
SUBJECTS = ["Algebra", "Biology", "Chemistry", "French", "History", "Music", "Physics", "Statistics"]
EXAMS = [f"{subject} {year}" for subject in SUBJECTS for year in (1, 2, 3)]
INVIGILATORS = 4
SEATS = 240


def build(students: np.ndarray, rng: np.random.Generator) -> mi.FactorGraph:
    model = mi.FactorGraph([len(SITTINGS)] * len(EXAMS), variable_names=EXAMS, state_names=[SITTINGS] * len(EXAMS))
    day_of = np.arange(len(SITTINGS)) // len(HOURS)
    model.add_factors(EXAMS, np.outer(students // 20, day_of))

    # A subject's three exams have one examiner, so they take three different sittings.
    for subject in SUBJECTS:
        model.add_factor([exam for exam in EXAMS if exam.startswith(subject)], mi.AllDifferent())

    steps = np.abs(np.subtract.outer(range(len(SITTINGS)), range(len(SITTINGS))))
    sharing = np.where(steps == 0, np.inf, 3.0 * ((steps == 1) & np.equal.outer(day_of, day_of)))
    for first, second in itertools.combinations(EXAMS, 2):
        if first[-1] == second[-1] and rng.random() < 0.4:
            model.add_factor((first, second), sharing)

    for number, sitting in enumerate(SITTINGS):
        model.add_factor(EXAMS, mi.Count(sitting, 0, INVIGILATORS))
        model.add_factor(EXAMS, mi.Linear(np.outer(students, np.arange(len(SITTINGS)) == number), 0, SEATS))
    return model


def draw(labeling: np.ndarray, students: np.ndarray, picture: str) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    taken = np.zeros(len(SITTINGS))
    for number, (exam, sitting) in enumerate(zip(EXAMS, labeling, strict=True)):
        colour = f"C{number % 3}"
        bars = axes.bar(
            sitting, students[number], 0.92, bottom=taken[sitting], color=colour, alpha=0.5, edgecolor="white"
        )
        axes.bar_label(bars, [exam], label_type="center", fontsize=9)
        taken[sitting] += students[number]
    axes.axhline(SEATS, color="black", linestyle=":")
    axes.set(xticks=range(len(SITTINGS)), xticklabels=SITTINGS, ylabel="seats", ylim=(0, 1.08 * SEATS))
    axes.set_title("The best timetable. A colour is a year, and the dotted line is the size of the hall.", fontsize=11)
    figure.savefig(picture, dpi=80)


def main(picture: str = "timetable.png") -> None:
    rng = np.random.default_rng(0)
    students = rng.integers(25, 100, len(EXAMS))
    model = build(students, rng)
    print(f"with all exams at once, {len(model.violations([SITTINGS[0]] * len(EXAMS)))} factors are broken")
    result = mi.solve(model, time_limit=60)
    verdict = "some rule" if model.violations(result.labeling) else "no rule"
    print(f"{result.status}, with the cost {result.energy:g}, and {verdict} is broken")
    draw(result.labeling, students, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
